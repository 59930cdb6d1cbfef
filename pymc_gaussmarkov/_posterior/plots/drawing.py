"""Matplotlib's part: axes, lines, bands, labels and the legend."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.points import AWARE, DURATIONS, NAIVE
from pymc_gaussmarkov._posterior.plots.curves import Curves, Wishes

_PLAIN = {"parse_math": False, "usetex": False}
_MANY = 500  # points


def _on_axis(axis: Axis, x: np.ndarray) -> np.ndarray:
    return axis.to_points(x).values if axis.kind in (NAIVE, AWARE) else x


def new_axes(plt: Any, groups: int, has_x: list[bool], lines: int) -> np.ndarray:
    """``has_x`` is False for a component that is drawn as intervals, at most ``lines`` of them."""
    components = len(has_x)
    count = groups * components
    columns = (
        min(4, math.ceil(math.sqrt(groups)))
        if components == 1
        else (components if groups > 1 else 1)
    )
    rows = math.ceil(count / columns)
    width, height = plt.rcParams["figure.figsize"]
    size = max(width, 3.0 * columns), max(height, max(2.2, 0.8 + 0.17 * lines) * rows)
    _, axes = plt.subplots(
        rows,
        columns,
        figsize=size,
        sharex=components == 1 or all(has_x),
        sharey=components == 1,
        squeeze=False,
        layout="constrained",
    )
    for spare in axes.flat[count:]:
        spare.remove()
    along_x = axes.ravel()[:count][np.tile(has_x, groups)]
    for ax in along_x[1:] if not all(has_x) else ():
        ax.sharex(along_x[0])
    return axes.ravel()[:count]


def draw_curves(ax: Any, axis: Axis, curves: Curves, wishes: Wishes, name: str | None) -> None:
    """With a ``name``, the panel has other groups too, and the legend tells them by colour."""
    x, crowded = _on_axis(axis, curves.rows.x), curves.data and curves.data.rows.size >= _MANY
    centre = name or ("mean" if wishes.transform is None else "median")
    (line,) = ax.plot(x, curves.centre, label=centre, zorder=3, linewidth=0.9 if crowded else 1.5)
    colour, labelled = line.get_color(), name is None
    for i, (prob, lower, upper) in enumerate(
        zip(wishes.probs, curves.lower, curves.upper, strict=True)
    ):
        label = f"{100 * prob:g}% " + ("of new data" if wishes.noisy else "band")
        alpha = 0.2 + 0.15 * i / max(len(wishes.probs) - 1, 1)
        style = {"color": colour, "alpha": alpha if labelled else 0.7 * alpha, "linewidth": 0}
        ax.fill_between(x, lower, upper, label=label if labelled else None, **style)
    for i, sample in enumerate(curves.samples):
        label = "sample paths" if labelled and not i else ""
        ax.plot(x, sample, color=colour, alpha=0.5, linewidth=0.6, label=label)
    if (data := curves.data) is not None:
        # A crowd of points would hide the line, so they go under it, and it is thinner.
        ax.plot(
            _on_axis(axis, data.rows.x),
            data.values,
            ".",
            color=ax.xaxis.label.get_color() if labelled else colour,
            markersize=3 if crowded else 5,
            markeredgewidth=0 if crowded else None,
            alpha=0.5 if crowded else None,
            zorder=2 if crowded else 4,
            label=data.label if labelled else "",
        )


def draw_intervals(ax: Any, curves: Curves, wishes: Wishes, name: str | None, shift: float) -> None:
    """A line for each coefficient, moved by ``shift`` to make room for other groups'."""
    y, centre = curves.rows.x + shift, name or ("mean" if wishes.transform is None else "median")
    (points,) = ax.plot(curves.centre, y, "o", markersize=4, label=centre, zorder=3)
    colour, bands = points.get_color(), zip(wishes.probs, curves.lower, curves.upper, strict=True)
    for i, (prob, lower, upper) in enumerate(bands):
        label = None if name else f"{100 * prob:g}% band"
        ax.hlines(y, lower, upper, color=colour, alpha=0.5, linewidth=1.5 + 2.5 * i, label=label)
    for sample in curves.samples:
        ax.plot(sample, y, "|", color=colour, alpha=0.5)


def label_intervals(ax: Any, title: str | None, curves: Curves) -> None:
    names = [str(name) for name in curves.names or ()]
    ax.set_yticks(range(len(names)), names, fontsize="small", **_PLAIN)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel(curves.label, **_PLAIN)
    if title is not None:
        ax.set_title(title, fontsize="medium", **_PLAIN)


def label(ax: Any, axis: Axis, title: str | None, x_label: str | None, y_label: str) -> None:
    is_dated = axis.kind in (NAIVE, AWARE)
    x_label = x_label or ("date" if is_dated else "x")
    if axis.kind == DURATIONS:
        x_label += f" (units of {axis.unit / 1e9:g} s)"
    ax.set_xlabel(x_label, **_PLAIN)
    ax.set_ylabel(y_label, **_PLAIN)
    if title is not None:
        ax.set_title(title, fontsize="medium", **_PLAIN)
    if is_dated:
        from matplotlib import dates

        locator = dates.AutoDateLocator(tz=axis.zone, minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=axis.zone))


def keep_outer_labels(axes: np.ndarray, has_x: list[bool]) -> None:
    by_component, is_mixed = len(has_x) > 1, len(has_x) > 1 and not all(has_x)
    for index, ax in enumerate(axes):
        place = ax.get_subplotspec()
        lowest = is_mixed or index + place.get_gridspec().ncols >= len(axes)
        ax.tick_params(labelbottom=lowest)
        ax.xaxis.label.set_visible(lowest)
        ax.yaxis.label.set_visible(by_component or place.is_first_col())


def add_legend(axes: np.ndarray, *, own_figure: bool) -> None:
    """Beside the first row of panels; or, in the user's figure, in room made above the curves."""
    entries = {k: v for ax in axes for v, k in zip(*ax.get_legend_handles_labels(), strict=True)}
    if own_figure:
        ax = [ax for ax in axes if ax.get_subplotspec().is_first_row()][-1]
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
    else:
        ax, place = axes[0], {"loc": "upper left", "ncols": 2 if len(entries) < 7 else 3}
    legend = ax.legend(entries.values(), entries, fontsize="small", frameon=False, **place)
    for text in legend.get_texts():
        text.set(**_PLAIN)
    if not own_figure:
        share = min(0.5, 1.15 * legend.get_window_extent().height / ax.get_window_extent().height)
        to_data = ax.transAxes + ax.transData.inverted()
        ax.get_ylim()  # which settles the limits
        ax.set_ylim(top=to_data.transform((0, 1 / (1 - share)))[1], auto=None)
