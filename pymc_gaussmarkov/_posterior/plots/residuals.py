"""``plot_residuals``, which shows residuals over x, their correlations and their quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
from scipy.special import ndtri

from pymc_gaussmarkov._inputs.groups import read_positions
from pymc_gaussmarkov._inputs.vectors import Columns
from pymc_gaussmarkov._posterior.choose.series import MOST_GROUPS
from pymc_gaussmarkov._posterior.condition.summary import check_most_draws
from pymc_gaussmarkov._posterior.held_out.likelihood import read_observed
from pymc_gaussmarkov._posterior.plots import drawing
from pymc_gaussmarkov._posterior.plots.grid import periods_of
from pymc_gaussmarkov._posterior.plots.ruler import Ruler, ruler_of
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._posterior.residuals import absorbs_the_start, mean_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LAGS = 40
_LABELLED = 3  # extremes in a panel
# Where a label may go, in points from its residual: the first place that is free.
_PLACES = [(side * 6, up) for up in (0, 10, -10, -20, 20) for side in (1, -1)]


def plot_residuals(
    idata: Any,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
    groups: Any = None,
    series: Any = None,
    lags: int | None = None,
    max_draws: int | None = 50,
    ax: Any = None,
) -> Any:
    """Plot the posterior means of :func:`residuals`, to see whether the model fits.

    The panels show the one-step errors along x, their autocorrelation, their normal quantiles, and
    the evidence of outliers and of jumps, with the largest labelled. Under the model, 95% of the
    values lie in the shade, and the chance that any lies beyond the dotted lines is at most 5%.
    Rows that only absorb a wide start have errors near zero, and are left out of the first three.

    Parameters
    ----------
    idata, var_name, model, progressbar
        As for :func:`conditional_moments`. The variable must be observed.
    groups : array_like, optional
        The groups to show, as labels or positions. By default, all of them together.
    series : array_like, optional
        The labels of a vector term's series to show. By default, all of them. Each has its own
        colour and its own autocorrelation.
    lags : int, optional
        The longest lag of the autocorrelation, counted in a group's rows. By default it is up to
        40, or a little over the model's longest season. It stops at the longest group's length.
    max_draws : int or None, default 50
        Average at most this many draws, evenly spaced. None takes them all.
    ax : array of Axes, optional
        Five, in the order above.

    Returns
    -------
    array of Axes
    """
    plt = drawing.pyplot("plot_residuals")
    check_most_draws(max_draws)
    if lags is not None and (isinstance(lags, bool) or not isinstance(lags, Integral) or lags < 1):
        raise ValueError(f"lags is {lags!r}; pass the longest lag to show, as a number of rows")
    drawing.check_axes(ax, 5)
    if isinstance(checked := read_observed(idata, model, var_name), Fitted):
        fitted, y = checked, checked.require_observed("plot_residuals")
        index = np.arange(len(y))
    else:
        fitted, y, index = checked.fitted, checked.y, checked.rows
    shown, panel, rows = ~np.isnan(y), fitted.panel, fitted.rows.pick(index)
    if groups is not None:
        if panel is None:
            raise ValueError(
                f"groups was given, but {fitted.name!r} is a single series; leave it out"
            )
        shown &= np.isin(rows.group, panel.positions(groups, "groups"))
    measured, labels = np.zeros(len(shown), dtype=np.int64), Columns()
    if fitted.measured is not None:
        measured, labels = fitted.measured[index], fitted.spec.vectors[fitted.spec.series[0]]
    if series is not None:
        if not labels:
            raise ValueError(f"series was given, but {fitted.name!r} has none; leave it out")
        shown &= np.isin(measured, read_positions(series, labels, "series", labels.has_ids))
    errors, outliers, steps = np.where(
        shown, mean_residuals(checked, max_draws, progressbar), np.nan
    )
    if np.isnan(errors).all():
        raise ValueError(f"{fitted.name!r} has no observed rows to show; pass groups with data")
    ruler, kinds = ruler_of(fitted), np.unique(measured[~np.isnan(errors)])
    paths = rows.group * (measured.max() + 1) + measured
    if checked is fitted:
        errors[absorbs_the_start(fitted, paths) & (abs(errors) < 1)] = np.nan  # but no surprise is
    axes = np.ravel(ax) if ax is not None else drawing.mosaic(plt, ["aa", "bc", "dd", "ee"], 2.1)
    colours = dict(zip(kinds, drawing.palette(plt, len(kinds)), strict=True))
    names = {0: "one-step error", 3: "outlier", 4: "jump in level"}
    for (i, name), z in zip(names.items(), (errors, outliers, steps), strict=True):
        _along_x(axes[i], ruler, rows.x, z, [(colours[kind], measured == kind) for kind in kinds])
        drawing.label(axes[i], ruler, None, name)
        for row in _largest(z):
            parts = [panel.labels[rows.group[row]]] if panel else []
            parts += [*labels[measured[row] : measured[row] + 1], ruler.show(rows.x[row])]
            _point_out(axes[i], ruler.place(rows.x[[row]])[0], z[row], ", ".join(map(str, parts)))
    most = lags or _usual_lags(fitted, rows.x, paths, errors)
    for i, kind in enumerate(kinds):
        of_kind, shift = (
            np.where(measured == kind, errors, np.nan),
            0.6 * ((i + 0.5) / len(kinds) - 0.5),
        )
        _correlations(axes[1], rows.x, paths, of_kind, most, colours[kind], shift)
        _quantiles(axes[2], of_kind, colours[kind], str(labels[kind]) if labels else None)
    if labels and len(kinds) <= MOST_GROUPS:
        drawing.add_legend(axes[2:3], own_figure=False)
    return axes


def _along_x(
    ax: Axes,
    ruler: Ruler,
    x: np.ndarray,
    z: np.ndarray,
    by_colour: Sequence[tuple[Any, np.ndarray]],
) -> None:
    count, shade = int(np.sum(~np.isnan(z))), "grey" if len(by_colour) > 1 else by_colour[0][0]
    for colour, rows in by_colour:
        rows, far = rows & ~np.isnan(z), rows & (abs(z) > 3)
        ax.plot(ruler.place(x[rows]), z[rows], ".", color=colour, **drawing.dots(count))
        ax.plot(ruler.place(x[far]), z[far], ".", color=colour, markersize=5)
    ax.axhspan(-1.96, 1.96, color=shade, alpha=0.12, linewidth=0)
    for sign in (-1, 1):
        ax.axhline(sign * ndtri(0.025 / max(count, 1)), **drawing.REFERENCE_LINE)
    ax.margins(y=0.15)


def _largest(z: np.ndarray) -> list[int]:
    """Return the rows to label: the largest, and the next largest that lie beyond the shade."""
    size = np.nan_to_num(abs(z))
    order = np.argsort(-size, kind="stable")[:_LABELLED]
    return [int(row) for i, row in enumerate(order) if size[row] > (1.96 if i else 0)]


def _point_out(ax: Axes, x: Any, z: float, text: str) -> None:
    ax.plot([x], [z], "o", color=ax.xaxis.label.get_color(), fillstyle="none", markersize=6)
    ax.autoscale_view()
    taken = [label.get_window_extent() for label in ax.texts]
    style: dict[str, Any] = {"va": "center", "fontsize": "small", "textcoords": "offset points"}
    label = ax.annotate(text, (x, z), _PLACES[0], **style, **drawing.PLAIN)
    for place in (*_PLACES, _PLACES[0]):
        label.set(position=place, ha="left" if place[0] > 0 else "right")
        box = label.get_window_extent()
        if ax.bbox.x0 <= box.x0 and box.x1 <= ax.bbox.x1 and not box.count_overlaps(taken):
            break


def _usual_lags(fitted: Fitted, x: np.ndarray, paths: np.ndarray, z: np.ndarray) -> int:
    """Return the longest lag to show by default."""
    order = np.lexsort((x, paths))
    order = order[np.isin(paths[order], paths[~np.isnan(z)])]
    gaps = np.diff(x[order])[np.diff(paths[order]) == 0]
    terms, longest = (
        fitted.spec.process.along(None).terms,
        int(np.bincount(paths, ~np.isnan(z)).max()),
    )
    lags = [term.clock.season * term.clock.step for term in terms if term.clock]
    period = np.append(periods_of(fitted, terms), lags).max(initial=0)
    season = period / min(np.median(gaps) or np.inf, gaps.mean()) if gaps.any() else 0.0
    return max(min(_MOST_LAGS, max(longest // 3, 4)), int(np.ceil(1.05 * season)))


def _correlations(
    ax: Axes, x: np.ndarray, paths: np.ndarray, z: np.ndarray, most: int, colour: Any, shift: float
) -> None:
    """Plot the errors' autocorrelations about zero, which is their mean under the model."""
    order = np.lexsort((x, paths))
    if not len(order := order[np.isin(paths[order], paths[~np.isnan(z)])]):
        return
    group = np.unique(paths[order], return_inverse=True)[1]
    lags = np.arange(1, min(most + 1, int(np.bincount(group).max())))

    def products(values: np.ndarray) -> np.ndarray:
        line = np.zeros(len(order) + len(lags) * (group[-1] + 1))  # zeros keep the groups apart
        line[np.arange(len(order)) + len(lags) * group] = values[order]
        return np.fft.irfft(abs(np.fft.rfft(line)) ** 2, len(line))[lags]

    pairs = np.maximum(products(~np.isnan(z)).round(), 1)
    values = products(np.nan_to_num(z)) / pairs / (np.nanmean(z**2) or 1.0)
    ax.plot(lags + shift, values, ".", color=colour, markersize=6 if len(lags) < 100 else 2)
    ax.vlines(lags + shift, 0, values, color=colour, linewidth=1 if len(lags) < 100 else 0.3)
    edges, limit = np.add.outer(lags, [-0.5, 0.5]).ravel(), 1.96 / np.sqrt(pairs).repeat(2)
    ax.fill_between(edges, -limit, limit, color=colour, alpha=0.06 if shift else 0.12, linewidth=0)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="lag, in rows", ylabel="autocorrelation")


def _quantiles(ax: Axes, z: np.ndarray, colour: Any, label: str | None) -> None:
    z = np.sort(z[~np.isnan(z)])
    normal = ndtri((np.arange(len(z)) + 0.5) / len(z))
    ax.plot(normal, z, ".", color=colour, label=label, **drawing.dots(len(z)))
    ax.axline((0, 0), slope=1, **drawing.REFERENCE_LINE)
    ax.set(xlabel="normal quantile", ylabel="one-step error")
