"""One look for every plot: Okabe and Ito's colour-blind-safe colours, with dashes and markers for print."""

from collections.abc import Sequence
from typing import Any

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
GREY = "#777777"
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^DvPX*"


def line(number: int) -> dict[str, Any]:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "linewidth": 1.5,
    }


def band(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "alpha": 0.18, "linewidth": 0}


def marker(number: int) -> dict[str, Any]:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "markersize": 4,
    }


def plain(text: object) -> str:
    """A label that matplotlib will neither read as mathematics nor hide from a legend."""
    text = str(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def styled(ax: Any = None, size: tuple[float, float] = (6.4, 4.0)) -> Any:
    """The given axes, or new ones, without the box."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)
    return ax


def grid(rows: int, columns: int, size: tuple[float, float], on_screen: bool = False, **options: Any) -> Any:
    """A two-dimensional array of styled axes. Unless `on_screen`, the figure is only for saving.

    With `gridspec_kw`, the margins are the caller's.
    """
    from matplotlib.figure import Figure

    if on_screen:
        from matplotlib import pyplot
    layout: Any = None if "gridspec_kw" in options else "constrained"
    figure = (pyplot.figure if on_screen else Figure)(figsize=size, layout=layout)
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        styled(ax)
    return axes


def panels(count: int, height: float, titles: Sequence[str] = ()) -> list[Any]:
    """So many axes, in rows of up to three.

    Given their `titles`, they get fixed margins, with room for those and for one line on each axis. That is
    twice as quick to draw.
    """
    columns = min(count, 3 if count != 4 else 2)
    rows, width = -(-count // columns), max(3.2 * columns, 8 if count > 1 else 5.5)
    if titles:
        left, right, below, above = (
            0.85,
            0.2,
            0.5,
            0.15 + 0.17 * max(len(each.splitlines()) for each in titles),
        )
        height += above - 0.3
        margins = {
            "left": left / width,
            "right": 1 - right / width,
            "bottom": below / (rows * height),
            "top": 1 - above / (rows * height),
            "wspace": (left + right) / (width / columns - left - right),
            "hspace": (above + below) / (height - above - below),
        }
        axes = list(grid(rows, columns, (width, height * rows), gridspec_kw=margins).flat)
    else:
        axes = list(grid(rows, columns, (width, height * rows)).flat)
        axes[0].figure.get_layout_engine().set(h_pad=0.08, w_pad=0.08)
    for spare in axes[count:]:
        spare.set_visible(False)
    return axes[:count]


def legend(ax: Any, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=9, **options)
