"""One look for the whole book, and one colour for each method."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, BLACK, GREY = "#E69F00", "#56B4E9", "#000000", "#8C8C8C"

# A label takes the colour of the first name here that it starts with.
COLOURS = {
    "truth": BLACK,
    "nonlinear": BLACK,
    "optimal smoother": BLACK,
    "control": GREY,
    "cycled 3D-Var": GREY,
    "first guess": GREY,
    "tangent": SKY,
    "quasi-inverse": BLUE,
    "flip": BLUE,
    "inverse 3D-Var": BLUE,
    "exact": GREEN,
    "inverse": GREEN,
    "drop": ORANGE,
    "selective": PURPLE,
    "iterated": GREEN,
    "singular vector": VERMILION,
    "uncertainty": SKY,
    "replication": SKY,
    "breeding": GREEN,
    "random": GREY,
    "adjoint": VERMILION,
    "corrected": VERMILION,
    "J24": SKY,
    "J48/24": ORANGE,
    "J48/36": PURPLE,
    "J48": VERMILION,
    "Krylov": ORANGE,
    "GMRES": ORANGE,
    "LETKF": BLUE,
    "4D-Var from": PURPLE,
    "4D-Var": VERMILION,
    "L-BFGS": VERMILION,
    "conjugate gradients": ORANGE,
}
SPARE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK, GREY)
DASHES = ("-", "--", ":", "-.")


def use_style() -> None:
    """Switch Matplotlib to the book's style, for the rest of the program."""
    plt.style.use(Path(__file__).with_name("book.mplstyle"))


def panels(columns: int = 1, rows: int = 1, height: float = 2.9, **options: Any) -> list[Axes]:
    """Start a figure of the page's width and return its axes, row by row.

    ``height`` is that of one row, in inches; ``options`` go to `matplotlib.pyplot.subplots`.
    """
    size = (7.6 if columns > 1 else 6.2, height * rows)
    return list(plt.subplots(rows, columns, figsize=size, squeeze=False, **options)[1].flat)


def wrapped_panels(count: int, columns: int, height: float, **options: Any) -> list[Axes]:
    """Return ``count`` `panels` in rows of ``columns``, of which the last may be short."""
    axes = panels(columns, -(-count // columns), height, **options)
    for unused in axes[count:]:
        unused.remove()
    return axes[:count]


def line_styles(labels: Iterable[Any]) -> list[dict[str, Any]]:
    """Return a colour and dash pattern for each label. Labels of one colour differ in dashes."""
    known = [
        next((colour for name, colour in COLOURS.items() if str(label).startswith(name)), None)
        for label in labels
    ]
    # Beside named methods, other curves take neutral colours first. Beside the control alone they
    # are variants of the adjoint, and take warm ones.
    preferred: tuple[str, ...] = (GREY, BLACK, *SPARE[:-2]) if any(known) else SPARE
    if set(known) == {GREY, None}:
        preferred = (VERMILION, ORANGE, PURPLE, BLACK, SKY, GREEN, BLUE)
    spare = [colour for colour in preferred if colour not in known] or [BLACK]
    colours = [
        colour or spare[known[:index].count(None) % len(spare)]
        for index, colour in enumerate(known)
    ]
    return [
        {"color": colour, "linestyle": DASHES[colours[:index].count(colour) % len(DASHES)]}
        for index, colour in enumerate(colours)
    ]
