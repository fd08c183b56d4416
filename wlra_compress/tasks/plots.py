"""Plots written to files, with no screen and no global state."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING

from wlra_compress.errors import require
from wlra_compress.files import replacing
from wlra_compress.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Names come from users' files, and a "$" in one must not start a formula.
_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


@contextmanager
def figure(path: Path, columns: int = 1, rows: int = 1) -> Iterator[list["Axes"]]:
    """Yield a grid of panels, row by row, and write it to `path` if the block succeeds.

    Args:
        path: The image file. Its suffix gives the format.
        columns: The number of panels side by side.
        rows: The number of panels above each other.
    """
    require("matplotlib", "Plotting")
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        canvas = Figure(figsize=(6 * columns, 4.2 * rows), layout="constrained")
        yield list(canvas.subplots(rows, columns, squeeze=False).flat)
        for panel in canvas.axes:
            for axis in (panel.xaxis, panel.yaxis):
                if axis.get_scale() == "log":
                    _label_plainly(axis)
        with replacing(path) as scratch:
            canvas.savefig(scratch, dpi=130)


def draw_lines(
    panel: "Axes",
    lines: Mapping[str, tuple[Sequence[float], Sequence[float]]],
    *,
    xlabel: str,
    ylabel: str,
    title: str = "",
    log: str = "",
    dense: float | None = None,
) -> None:
    """Draw each named `(x, y)` line, and a dashed level for the `dense` model.

    Args:
        panel: One of the panels that `figure` yields.
        lines: The x and y values of each line, by its name in the legend.
        xlabel: The label of the horizontal axis.
        ylabel: The label of the vertical axis.
        title: The text above the panel.
        log: The logarithmic axes: "x", "y" or "xy".
        dense: The dense model's y value, if it is to be shown.
    """
    marked_lines = zip(lines.values(), cycle("osD^vP*X"))
    drawn = [panel.plot(x, y, marker=marker, markersize=4)[0] for (x, y), marker in marked_lines]
    names = [printable(name) for name in lines]
    if dense is not None:
        drawn.append(panel.axhline(dense, color="gray", linestyle="--", linewidth=1))
        names.append("dense")
    panel.set(xlabel=xlabel, ylabel=ylabel, title=printable(title))
    panel.set(**{f"{axis}scale": "log" for axis in log})
    panel.grid(alpha=0.3)
    panel.legend(drawn, names, frameon=False)


def _label_plainly(axis: "Axis") -> None:
    """Number a log axis without matplotlib's labels, which are formulas."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    if high < 5 * low:
        axis.set_major_locator(ticker.AutoLocator())
    elif high < 300 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.9g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
