"""Line plots of labelled data."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from qilib import checks
from qilib.methods.statistics import estimate_mean
from qilib.plots.style import line_styles, panels, wrapped_panels

UNITS = {
    "degrees_north": "°N",
    "degrees_east": "°E",
    "m s-1": "m/s",
    "s-1": "s⁻¹",
    "s-2": "s⁻²",
    "m2 s-1": "m²/s",
    "J kg-1": "J/kg",
}


def lines(
    data: xr.DataArray | Mapping[str, xr.DataArray],
    x: str,
    *,
    over: str | None = None,
    vertical: bool = False,
    legend: bool = True,
    ax: Axes | None = None,
    **settings: Any,
) -> Figure:
    """Draw one curve for each method or other label.

    Parameters
    ----------
    data : xarray.DataArray or mapping of str to xarray.DataArray
        Named curves, or an array with a dimension for the curves and perhaps one for their labels.
    x : str
        The coordinate to draw against. It may differ between the curves.
    over : str, optional
        A dimension of independent samples: draw their mean, and shade its 95% confidence interval.
    vertical : bool
        Put the coordinate on the vertical axis, increasing downward, as for a profile.
    legend : bool
        Whether to name the curves.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    **settings
        Passed to ``ax.set``: ``yscale="log"``, ``title=...`` and so on.
    """
    ax = ax or panels()[0]
    curves = named_curves(data, x, *[over] if over else [])
    for (name, samples), style in zip(curves.items(), line_styles(curves), strict=True):
        curve = samples.mean(over) if over else samples
        pair = (curve, curve[x]) if vertical else (curve[x], curve)
        ax.plot(*pair, label=name, marker="o" if curve.count() <= 30 else "", **style)
        if over:
            rows = samples.transpose(..., over).values
            margin = np.array([estimate_mean(row).margin for row in rows])
            fill = ax.fill_betweenx if vertical else ax.fill_between
            fill(curve[x], curve - margin, curve + margin, color=style["color"], alpha=0.15, lw=0)
    first = next(iter(curves.values()))
    along, across = (ax.yaxis, ax.xaxis) if vertical else (ax.xaxis, ax.yaxis)
    along.set_label_text(label(first[x]))
    across.set_label_text(label(first))
    if np.all(np.nan_to_num(first[x]) % 1 == 0):
        along.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if vertical:
        along.set_inverted(True)
    if settings.get("ylim") == (0, None):
        settings["ylim"] = (0, 1.08 * ax.dataLim.ymax)
    ax.set(**settings)
    if legend and len(curves) > 1:
        ax.legend()
    return figure_of(ax)


def line_panels(
    data: Mapping[Any, xr.DataArray | Mapping[str, xr.DataArray]],
    x: str,
    *,
    columns: int | None = None,
    share: bool = True,
    reference: float | None = None,
    **options: Any,
) -> Figure:
    """Draw `lines` in several panels, above one legend.

    Parameters
    ----------
    data : mapping
        The curves for each title. The variables of an `xarray.Dataset` get a panel but no title.
    x : str
        The coordinate to draw against.
    columns : int, optional
        Panels in each row; all of them by default.
    share : bool
        Whether the panels have one vertical axis.
    reference : float, optional
        A value to mark with a horizontal line.
    **options
        Passed to `lines`.
    """
    columns = checks.integer("columns", len(data) if columns is None else columns)
    axes = wrapped_panels(len(data), columns, 3.1 if len(data) <= columns else 2.5, sharey=share)
    for ax, (title, curves) in zip(axes, data.items(), strict=True):
        if reference is not None:
            ax.axhline(reference, color="0.7")
        titled = {} if isinstance(data, xr.Dataset) else {"title": title}
        lines(curves, x, ax=ax, legend=False, **titled | options)
        if share and axes.index(ax) % columns:
            ax.set_ylabel("")
    entries = {
        curve.get_label(): curve for ax in axes for curve in ax.get_legend_handles_labels()[0]
    }
    figure = figure_of(axes[0])
    if len(entries) > 1:
        across = len(entries) if sum(len(str(name)) + 8 for name in entries) < 115 else 3
        figure.legend(handles=list(entries.values()), loc="outside lower center", ncols=across)
    return figure


def noise_levels(squares: xr.DataArray) -> Figure:
    """Draw RMS error against observation error, pooled as lines and by replicate as dots.

    ``squares`` holds mean square errors along "strategy", "divisor" and "replicate".
    """
    (ax,) = panels(height=3.4)
    lines(squares.mean("replicate") ** 0.5, "divisor", ax=ax, xscale="log")
    ax.set_ylim(0, 1.08 * float(squares.max()) ** 0.5)
    for curve, replicates in zip(
        list(ax.lines), squares.transpose("strategy", "divisor", ...), strict=True
    ):
        ax.plot(squares["divisor"], replicates**0.5, ".", color=curve.get_color(), alpha=0.5)
    ax.set_xticks(
        squares["divisor"],
        [rf"$\sigma_o$/{n}" if n > 1 else r"$\sigma_o$" for n in squares["divisor"].values],
    )
    ax.minorticks_off()
    ax.set(xlabel="observation error", ylabel="3-day RMS error over the ocean")
    return figure_of(ax)


def error_bars(ax: Axes, places: ArrayLike, samples: Iterable[ArrayLike], **style: Any) -> None:
    """Draw the mean of each place's independent samples, with its 95% confidence interval."""
    points = [estimate_mean(one) for one in samples]
    centres, margins = [p.mean for p in points], [p.margin for p in points]
    style.setdefault("marker", "o")
    ax.errorbar(places, centres, margins, **style)


def descent_paths(
    cost: xr.DataArray, paths: Mapping[str, xr.DataArray], truth: xr.DataArray
) -> Figure:
    """Draw each method's iterates over contours of the cost, one panel for each.

    ``cost`` has two dimensions, horizontal first. Each path, along "iteration" and "variable",
    and ``truth``, along "variable", are drawn by their first two variables.
    """
    axes = panels(len(paths), sharex=True, sharey=True)
    across, up = map(str, cost.dims)
    for ax, (name, path), style in zip(axes, paths.items(), line_styles(paths), strict=True):
        ax.contour(cost[across], cost[up], np.sqrt(cost.T), 14, colors="0.75", linewidths=0.7)
        ax.plot(*path.transpose("variable", ...)[:2], marker="o", **style)
        ax.plot(*path.isel(iteration=0)[:2], "ks", markersize=6, label="first guess")
        ax.plot(*truth[:2], "k*", markersize=10, label="truth")
        ax.set(title=name, xlabel=label(cost[across]))
        ax.grid(False)
    axes[0].set_ylabel(label(cost[up]))
    figure = figure_of(axes[0])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def named_curves(
    data: xr.DataArray | Mapping[str, xr.DataArray], *coordinates: str
) -> dict[str, xr.DataArray]:
    """Split ``data`` by its one dimension that is not among those of ``coordinates``."""
    if not isinstance(data, xr.DataArray):
        return dict(data)
    kept = [data[name].dims[-1] for name in coordinates]
    others = [dim for dim in data.dims if dim not in kept]
    if len(others) > 1:
        raise ValueError(f"data must have at most one dimension besides {kept}, not {others}")
    if not others:
        return {"": data}
    return {str(key): data.sel({others[0]: key}) for key in data[others[0]].values}


def label(array: xr.DataArray) -> str:
    """Return the name of an array, with its units."""
    name = str(array.attrs.get("long_name", array.name or ""))
    name = name if "$" in name else name.replace("_", " ")
    units = array.attrs.get("units", "1")
    units = UNITS.get(units, units)
    return name if units == "1" else f"{name} ({units})"


def figure_of(ax: Axes) -> Figure:
    """Return the figure that holds ``ax``."""
    return ax.figure.figure
