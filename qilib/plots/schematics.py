"""Diagrams that hold no data."""

import numpy as np
from matplotlib.figure import Figure

from qilib.plots.curves import figure_of
from qilib.plots.style import BLUE, GREY, VERMILION, panels


def time_levels_schematic() -> Figure:
    """Draw innovations from several times being carried back to the start of the window."""
    (ax,) = panels(height=3)
    time = np.linspace(0, 3.2, 200)

    def forecast(t: np.ndarray | float) -> np.ndarray:
        return 0.22 * np.sin(1.5 * np.asarray(t)) + 0.1 * np.asarray(t)

    ax.plot(time, forecast(time), color=GREY)
    ax.text(3.25, float(forecast(3.2)), "forecast", color=GREY, va="center")
    for level, (start, end) in enumerate([(0.32, 0.36), (0.5, 0.66), (0.68, 1.05)], start=1):
        back = np.linspace(0, level, 100)
        path = forecast(back) + start + (end - start) * back / level
        ax.plot(back, path, "--", color=BLUE)
        ax.annotate("", (0, path[0]), (back[4], path[4]), arrowprops=_arrow(BLUE))
        ax.annotate(
            "", (level, path[-1]), (level, float(forecast(level))), arrowprops=_arrow(VERMILION)
        )
        ax.plot(level, path[-1], "ko")
        ax.text(level + 0.05, path[-1] - end / 2, f"$d_{level}$", color=VERMILION)
        ax.text(level + 0.05, path[-1], f"$y_{level}$")
        ax.text(-0.05, start, rf"$\tilde L_{level}^{{-1}} d_{level}$", color=BLUE, ha="right")
    ax.set(xlim=(-0.55, 3.8), yticks=[], xlabel="time", ylabel="state")
    ax.set_xticks(range(4), [f"$t_{level}$" for level in range(4)])
    return figure_of(ax)


def twins_schematic() -> Figure:
    """Draw twin perturbations that start opposite and end otherwise."""
    (ax,) = panels(height=3)
    time = np.linspace(0, 1, 100)[:, None]
    control = time * [6, 0] + np.sin(np.pi * time) * [0, 0.4]
    linear, bend = [0, 0.3] + time**2 * [0.3, 0.7], time**3 * [0.6, 0.1]
    ax.plot(*control.T, color=GREY)
    ax.text(2.6, 0.22, "control", color=GREY)
    for sign, name in ((1, "+"), (-1, "-")):
        twin = control + sign * linear + bend
        ax.plot(*twin.T, "--", color=BLUE)
        for end in (0, -1):
            ax.annotate("", twin[end], control[end], arrowprops=_arrow(BLUE))
            ax.annotate(rf"$\delta^{name}$", twin[end] + [-0.1, 0.15 * sign - 0.05], color=BLUE)
    total = control[-1] + 2 * bend[-1]
    ax.annotate("", total, control[-1], arrowprops=_arrow(VERMILION))
    ax.annotate(r"$\delta^+ + \delta^-$", total + np.array([0.05, -0.05]), color=VERMILION)
    ax.set(xlim=(-0.3, 8.3), ylim=(-1.3, 1.5))
    ax.axis("off")
    return figure_of(ax)


def _arrow(colour: str) -> dict:
    return {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 2}


def mark_the_ocean(figure: Figure) -> None:
    """Draw the coast on `sections` of the targeting ring, and name its two sides."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1.5}
    for ax in figure.axes[:-1]:  # the last is the colour bar
        ax.axvline(20.5, color="black", linestyle="--", linewidth=1)
        for x, name in ((0.25, "ocean"), (0.75, "land")):
            ax.text(x, 0.88, name, ha="center", bbox=box, transform=ax.transAxes)
