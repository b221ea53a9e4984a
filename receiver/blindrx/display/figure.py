"""Draws the live page's panels with Matplotlib."""

from typing import BinaryIO

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import EngFormatter

from blindrx.arrays import Array
from blindrx.display.view import IMPULSE_FLOOR_DB, Curves, View

_COLOURS = ("#0b7fc2", "#d9730d", "#7c4dcc", "#12925c", "#d1387c", "#8a7a00", "#00898f", "#c8402f")
_INK, _FAINT, _GRID, _GOOD, _BAD = "#17212e", "#64748b", "#e3e8ef", "#12925c", "#c8402f"
_REACH = 2.0
_LAYOUT = [["before", "after", "spectrum", "spectrum"], ["impulse", "response", "mer", "mer"]]
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,  # a file's name may hold dollar signs
    "axes.prop_cycle": cycler(color=_COLOURS),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.edgecolor": _GRID,
    "axes.labelcolor": _FAINT,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.titlesize": 10,
    "grid.color": _GRID,
    "legend.fontsize": 8,
    "lines.linewidth": 1.2,
    "text.color": _INK,
    "xtick.color": _FAINT,
    "ytick.color": _FAINT,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
}


def save_figure(file: BinaryIO, format: str, view: View, mer: Curves | None, title: str, state: str) -> None:
    """`state` says in words whether the receiver locked. `format` is png, svg or pdf."""
    with rc_context(_STYLE):  # type: ignore[arg-type]
        draw(view, mer, title, state).savefig(file, format=format, dpi=110)


def draw(view: View, mer: Curves | None, title: str, state: str) -> Figure:
    figure = Figure(figsize=(13, 7.4), layout="constrained")
    heading, body = figure.subfigures(2, 1, squeeze=False, height_ratios=(1, 10)).flat
    heading.text(0.01, 0.6, title, size=14, weight="bold")
    heading.text(0.01, 0.2, state, size=10.5, color=_BAD if view.after is None else _GOOD)
    axes = body.subplot_mosaic(_LAYOUT)
    if view.real:
        _eye(axes["before"], view.before_meaning, view.before)
        _levels(axes["after"], view.after, view.ideal)
    else:
        _points(axes["before"], "Before equalization", view.before_meaning, view.before, None, _FAINT)
        _points(axes["after"], "After equalization", "drawn from the whole recording", view.after, view.ideal)
    _curves(axes["spectrum"], "Input spectrum", "dBFS in each bin", "Hz", view.spectrum)
    if view.spectrum and view.band:
        axes["spectrum"].axvspan(*view.band, color=_COLOURS[0], alpha=0.08, linewidth=0)
    _stems(axes["impulse"], view.impulse)
    _curves(axes["response"], "Frequency response", "dB", "Hz", view.response)
    _curves(axes["mer"], "MER, estimated", "dB", "s", mer, marker=".", markersize=3, color=_GOOD)
    for name in ("spectrum", "response", "mer"):
        _show_at_least(axes[name], 12)
    return figure


def _begin(axes: Axes, title: str, has_data: bool) -> bool:
    axes.set_title(title)
    if not has_data:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "nothing to show", ha="center", color=_FAINT, transform=axes.transAxes)
    return has_data


def _points(
    axes: Axes, title: str, meaning: str, rows: Array | None, ideal: Array | None, colour: str | None = None
) -> None:
    axes.set(aspect="equal", xlim=(-_REACH, _REACH), ylim=(-_REACH, _REACH))
    if not _begin(axes, title, rows is not None) or rows is None:
        return
    for n, row in enumerate(rows, 1):
        axes.plot(row.real, row.imag, ".", ms=2.5, mew=0, alpha=0.55, color=colour, label=f"layer {n}")
    if ideal is not None:
        reach = max(1.5, 1.15 * float(np.maximum(abs(ideal.real), abs(ideal.imag)).max()))
        axes.plot(ideal.real, ideal.imag, "+", ms=4, mew=0.6, color=_INK)
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    axes.set_xlabel(meaning)
    axes.locator_params(nbins=4)
    if len(rows) > 1:
        axes.legend(markerscale=3, ncols=2, loc="upper center")


def _eye(axes: Axes, meaning: str, rows: Array | None) -> None:
    if _begin(axes, "Before equalization", rows is not None) and rows is not None:
        axes.plot(np.linspace(-1, 1, rows.shape[1]), rows.T, color=_FAINT, alpha=0.3, linewidth=0.6)
        axes.set(xlim=(-1, 1), ylim=(-_REACH, _REACH), xlabel=meaning)


def _levels(axes: Axes, rows: Array | None, ideal: Array | None) -> None:
    if _begin(axes, "After equalization", rows is not None) and rows is not None:
        axes.hist(rows.real.ravel(), 120, range=(-_REACH, _REACH), orientation="horizontal")
        for level in () if ideal is None else ideal.real:
            axes.axhline(level, color=_INK, linewidth=0.6)
        axes.set(ylim=(-_REACH, _REACH), xlabel="soft symbols at each level")


def _curves(axes: Axes, title: str, label: str, unit: str, curves: Curves | None, **style: str | int) -> None:
    if not _begin(axes, title, curves is not None) or curves is None:
        return
    for levels, name in zip(curves.levels, curves.names, strict=True):
        axes.plot(curves.places, levels, label=name, **style)  # type: ignore[arg-type]
    if curves.last > curves.first:
        axes.set_xlim(curves.first, curves.last)
    axes.set_ylabel(label)
    axes.xaxis.set_major_formatter(EngFormatter(unit))
    axes.locator_params("x", nbins=4 if "response" in title else 8)
    if len(curves.names) > 1:
        axes.legend(ncols=2)


def _stems(axes: Axes, impulse: Curves | None) -> None:
    _curves(axes, "Impulse response", "dB", "s", impulse, marker="o", markersize=3, linestyle="")
    if impulse:
        for levels, colour in zip(impulse.levels, _COLOURS, strict=False):
            tops = np.maximum(levels, IMPULSE_FLOOR_DB)
            axes.vlines(impulse.places, IMPULSE_FLOOR_DB, tops, color=colour, linewidth=1, alpha=0.6)
        axes.set_ylim(IMPULSE_FLOOR_DB, 3)
        axes.autoscale(axis="x")


def _show_at_least(axes: Axes, decibels: float) -> None:
    """A steady figure should look steady, and not be stretched until its noise fills the panel."""
    low, high = axes.get_ylim()
    spare = max(decibels - (high - low), 0) / 2
    axes.set_ylim(max(low - spare, high - 120), high + spare)
