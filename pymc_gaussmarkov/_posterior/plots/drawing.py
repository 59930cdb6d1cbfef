"""Matplotlib's part: axes, lines, bands, labels and the legend."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_gaussmarkov._posterior.plots.curves import Curves, PlotOptions
from pymc_gaussmarkov._posterior.plots.grid import Fold
from pymc_gaussmarkov._posterior.plots.ruler import Ruler

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
REFERENCE_LINE: dict[str, Any] = {"color": "grey", "linestyle": ":", "linewidth": 1}
_MANY = 500  # points
_FEW = 31  # whole steps of a period, which get markers
_LEAST_SHARE = 0.2  # of a common y axis; a panel that fills less of it cannot be read


def pyplot(asked: str) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            f"{asked} needs Matplotlib; install the extra: pymc-gaussmarkov[plot]"
        ) from error
    return plt


def check_axes(ax: Any, count: int) -> None:
    if ax is not None and np.size(ax) != count:
        raise ValueError(
            f"ax has {np.size(ax)} axes, but there are {count} panels; pass one for each"
        )


def mosaic(plt: Any, layout: Sequence[Sequence[Any]], height: float) -> np.ndarray:
    """Return new axes for a layout, in the order of their first mention.

    ``height`` is that of a row.
    """
    width, least = plt.rcParams["figure.figsize"]
    size = max(width, 8.0), max(least, height * len(layout))
    _, axes = plt.subplot_mosaic([list(row) for row in layout], figsize=size, layout="constrained")
    return np.array(list(axes.values()))


def dots(count: int) -> dict[str, Any]:
    """Return the style of that many points."""
    return (
        {"markersize": 3, "markeredgewidth": 0, "alpha": 0.5}
        if count >= _MANY
        else {"markersize": 5}
    )


def palette(plt: Any, count: int) -> list[Any]:
    """Return so many colours. They are the style's own, unless those would repeat."""
    if count <= len(cycle := plt.rcParams["axes.prop_cycle"].by_key().get("color", [])):
        return list(cycle[:count])
    if count <= 20:  # the dark ones first
        return list(plt.colormaps["tab20"](np.r_[0:20:2, 1:20:2][:count]))
    return list(plt.colormaps["turbo"](np.linspace(0, 1, count)))


def new_axes(plt: Any, groups: int, has_x: list[bool], lines: int) -> np.ndarray:
    """Return axes for each group's components.

    ``has_x`` is False for a component that shows one period, or intervals: at most ``lines`` of
    them.
    """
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
        squeeze=False,
        layout="constrained",
    )
    for spare in axes.flat[count:]:
        spare.remove()
    along_x = axes.ravel()[:count][np.tile(has_x, groups)]
    for ax in along_x[1:] if not all(has_x) else ():
        ax.sharex(along_x[0])
    return axes.ravel()[:count]


def draw_curves(
    ax: Axes, ruler: Ruler, curves: Curves, options: PlotOptions, name: str | None, colour: Any
) -> None:
    """Draw a line, its bands and the data.

    With a ``name``, the panel has other groups too, and the legend tells them by colour.
    """
    centre = name or options.centre
    crowded = (curves.data or curves).rows.size >= _MANY
    style = {"color": colour, "linewidth": 0.9 if crowded else 1.5}
    x, first = ruler.place(curves.rows.x), None
    if curves.fold is not None:
        turn, within = curves.fold.place(curves.rows.x)
        is_last = turn == len(curves.fold.starts) - 1
        first = None if is_last.all() else (within[~is_last], curves.pick(~is_last))
        x, curves = within[is_last], curves.pick(is_last)
        style |= {"marker": "o" if len(x) <= _FEW else "", "markersize": 3}
    label = "last period" if first and name is None else centre
    (line,) = ax.plot(x, curves.centre, label=label, zorder=3, **style)
    colour, labelled = line.get_color(), name is None
    for i, (prob, lower, upper) in enumerate(
        zip(options.probs, curves.lower, curves.upper, strict=True)
    ):
        label = f"{100 * prob:g}% " + ("of new data" if options.noisy else "band")
        alpha = 0.2 + 0.15 * i / max(len(options.probs) - 1, 1)
        shade = {"color": colour, "alpha": alpha if labelled else 0.7 * alpha, "linewidth": 0}
        ax.fill_between(x, lower, upper, label=label if labelled else None, **shade)
    if first is not None:
        (within, early), style["color"] = first, "grey" if labelled else colour
        ax.plot(within, early.centre, linestyle="--", label="first period", zorder=3, **style)
        for lower, upper in zip(early.lower[:1], early.upper[:1], strict=True):
            ax.fill_between(within, lower, upper, color=style["color"], alpha=0.15, linewidth=0)
    for i, sample in enumerate(curves.samples):
        label = "sample paths" if labelled and not i else ""
        ax.plot(x, sample, color=colour, alpha=0.5, linewidth=0.6, label=label)
    if (data := curves.data) is not None:
        # A crowd of points would hide the line, so they go under it, and it is thinner.
        ax.plot(
            ruler.place(data.rows.x),
            data.values,
            ".",
            color=ax.xaxis.label.get_color() if labelled else colour,
            zorder=2 if crowded else 4,
            label=data.label if labelled else "",
            **dots(data.rows.size),
        )


def draw_intervals(
    ax: Axes, curves: Curves, options: PlotOptions, name: str | None, colour: Any, shift: float
) -> None:
    """Draw an interval for each coefficient, moved by ``shift`` to make room for other groups'."""
    y, centre = curves.rows.x + shift, name or options.centre
    (points,) = ax.plot(curves.centre, y, "o", color=colour, markersize=4, label=centre, zorder=3)
    colour, bands = points.get_color(), zip(options.probs, curves.lower, curves.upper, strict=True)
    for i, (prob, lower, upper) in enumerate(bands):
        label = None if name else f"{100 * prob:g}% band"
        ax.hlines(
            y, lower, upper, color=colour, alpha=0.5, linewidth=1.5 + 2.5 * i, label=label or ""
        )
    for sample in curves.samples:
        ax.plot(sample, y, "|", color=colour, alpha=0.5)


def label_intervals(ax: Axes, title: str | None, curves: Curves) -> None:
    names = [str(name) for name in curves.names or ()]
    ax.set_yticks(range(len(names)), names, fontsize="small", **PLAIN)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel(curves.label, **PLAIN)
    if title is not None:
        ax.set_title(title, fontsize="medium", **PLAIN)


def label(
    ax: Axes, ruler: Ruler, title: str | None, y_label: str, fold: Fold | None = None
) -> None:
    axis = ruler.axis
    ax.set_xlabel(ruler.name if fold is None else fold.name, **PLAIN)
    ax.set_ylabel(y_label, **PLAIN)
    if title is not None:
        ax.set_title(title, fontsize="medium", **PLAIN)
    if fold is not None and fold.ticks:
        ax.set_xticks(list(fold.ticks), list(fold.ticks.values()))
        is_narrow = ax.get_window_extent().width < 0.36 * len(fold.ticks) * ax.figure.dpi
        ax.tick_params(axis="x", labelrotation=90 * is_narrow)
    elif fold is None and ruler.is_dated:
        from matplotlib import dates

        locator = dates.AutoDateLocator(tz=axis.zone, minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=axis.zone))


def share_y(axes: np.ndarray, wish: bool | None) -> None:
    """Give the panels one y axis if that is wished.

    Without a wish, do so only if every panel stays readable.
    """
    ends = np.array([ax.dataLim.intervaly for ax in axes])
    ends = ends[np.isfinite(ends).all(axis=1)]
    if wish is None:
        wish = not ends.size or bool(np.ptp(ends, axis=1).min() >= _LEAST_SHARE * np.ptp(ends))
    for ax in axes[1:] if wish else ():
        ax.sharey(axes[0])
        ax.autoscale_view()
        ax.tick_params(labelleft=ax.get_subplotspec().colspan == axes[0].get_subplotspec().colspan)


def keep_outer_labels(axes: np.ndarray, has_x: list[bool]) -> None:
    by_component, is_mixed = len(has_x) > 1, len(has_x) > 1 and not all(has_x)
    for index, ax in enumerate(axes):
        place = ax.get_subplotspec()
        lowest = is_mixed or index + place.get_gridspec().ncols >= len(axes)
        ax.tick_params(labelbottom=lowest)
        ax.xaxis.label.set_visible(lowest)
        ax.yaxis.label.set_visible(by_component or place.is_first_col())


def add_legend(axes: np.ndarray, *, own_figure: bool) -> None:
    """Add a legend beside the first row of panels, or in the user's own figure, in room made above
    the curves.
    """
    entries = {k: v for ax in axes for v, k in zip(*ax.get_legend_handles_labels(), strict=True)}
    if own_figure:
        ax = [ax for ax in axes if ax.get_subplotspec().is_first_row()][-1]
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
        is_one_row = all(panel.get_subplotspec().is_first_row() for panel in axes)
        place["ncols"] = max(1, math.ceil(len(entries) / (16 if is_one_row else 8)))
    else:
        ax, place = axes[0], {"loc": "upper left", "ncols": 2 if len(entries) < 7 else 3}
    legend = ax.legend(entries.values(), entries, fontsize="small", frameon=False, **place)
    for text in legend.get_texts():
        text.set(**PLAIN)
    if not own_figure:
        share = min(0.5, 1.15 * legend.get_window_extent().height / ax.get_window_extent().height)
        ax.get_ylim()  # which settles the limits
        to_data = ax.transAxes + ax.transData.inverted()
        ax.set_ylim(top=to_data.transform((0, 1 / (1 - share)))[1], auto=None)
