"""The plot of quality against time, with a label beside each point that covers no other."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

# Okabe and Ito's colours, which the colour-blind tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
STYLE = {"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "quality"}


class Point(NamedTuple):
    """A solver's place in the plot: CPU µs per pixel, and PSNR in dB."""

    name: str
    family: str
    cost: float
    psnr: float
    bold: bool = False


def draw(points: Sequence[Point], path: Path) -> None:
    """Save the plot, in the format that the suffix names."""
    with mpl.rc_context(STYLE):
        figure = Figure(figsize=(8.5, 6.5), dpi=110)
        FigureCanvasAgg(figure)
        axes = figure.add_axes((0.07, 0.08, 0.91, 0.9), xscale="log")
        axes.set(xlabel="CPU µs per pixel", ylabel="PSNR in dB, mean of 1 and 4 looks")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.93")
        axes.margins(0.1, 0.05)

        front = _unbeaten(points)
        axes.plot([p.cost for p in front], [p.psnr for p in front], color="0.82", linewidth=1)
        families = sorted({p.family for p in points}, key=lambda name: (name == "peer", name))
        colours = dict(zip(families, itertools.cycle(COLOURS)))
        for family, colour in colours.items():
            places = [(p.cost, p.psnr) for p in points if p.family == family]
            axes.plot(*np.transpose(places), "o", color=colour, markersize=5, label=family)
        axes.legend(loc="lower right", frameon=False)
        figure.canvas.draw()
        _label(axes, points, colours)
        figure.savefig(path, metadata={"Date": None, "Creator": None})


def _unbeaten(points: Sequence[Point]) -> list[Point]:
    """Find the solvers than which none is both quicker and better."""
    front: list[Point] = []
    for point in sorted(points, key=lambda p: p.cost):
        if not front or point.psnr > front[-1].psnr:
            front.append(point)
    return front


def _label(axes: Axes, points: Sequence[Point], colours: dict[str, str]) -> None:
    """Put each name in the nearest free place, with a line to its point if that is far."""
    centres = axes.transData.transform([(p.cost, p.psnr) for p in points])
    taken = [Bbox([centre - 4, centre + 4]) for centre in centres]
    taken.append(axes.get_legend().get_window_extent())
    offsets = sorted(
        itertools.product((6, -6, 20, -20, 40, -40), range(-48, 49, 4)),
        key=lambda offset: np.hypot(offset[0], 1.5 * offset[1]),
    )
    for point in sorted(points, key=lambda p: (not p.bold, -p.psnr)):
        place, colour = (point.cost, point.psnr), colours[point.family]
        label = axes.annotate(point.name, place, (0, 0), textcoords="offset points", va="center")
        label.set(color=colour, weight="bold" if point.bold else "normal")
        for offset in [*offsets, offsets[0]]:
            label.set(position=offset, ha="left" if offset[0] > 0 else "right")
            box = label.get_window_extent().padded(1)
            if axes.bbox.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                break
        taken.append(box)
        if np.hypot(*offset) > 9:
            line = {"arrowstyle": "-", "color": colour, "linewidth": 0.5, "shrinkA": 0}
            axes.annotate("", place, offset, textcoords="offset points", arrowprops=line)
