"""``plot_residuals``, which shows residuals over x, their correlations and their quantiles."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
from scipy.signal import correlate
from scipy.special import ndtri

from pymc_gaussmarkov._inputs.groups import read_positions
from pymc_gaussmarkov._posterior.condition.summary import check_most_draws
from pymc_gaussmarkov._posterior.plots import drawing
from pymc_gaussmarkov._posterior.plots.grid import periods_of
from pymc_gaussmarkov._posterior.plots.ruler import Ruler, ruler_of
from pymc_gaussmarkov._posterior.read.fitted import Fitted, read_fitted
from pymc_gaussmarkov._posterior.residuals import mean_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LAGS = 40
_LABELLED = 3  # extremes in a panel
_APART = 0.2  # as a share of x's range: nearer labels would overlap, and often name one event


def plot_residuals(
    idata: Any,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
    groups: Any = None,
    lags: int | None = None,
    max_draws: int | None = 50,
    ax: Any = None,
) -> Any:
    """Plot the posterior means of :func:`residuals`, to see whether the model fits.

    The panels show the one-step errors along x, their autocorrelation, their normal quantiles, and
    the evidence of outliers and of jumps, with the largest labelled. Under the model, 95% of the
    values lie in the shade, and the chance that any lies beyond the dotted lines is at most 5%.

    Parameters
    ----------
    idata, var_name, model, progressbar
        As for :func:`conditional_moments`. The variable must be observed.
    groups : array_like, optional
        The groups to show, as labels or positions. By default, all of them together.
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
    fitted = read_fitted(idata, model, var_name)
    shown, panel = ~np.isnan(fitted.require_observed("plot_residuals")), fitted.panel
    if groups is not None:
        if panel is None:
            raise ValueError(
                f"groups was given, but {fitted.name!r} is a single series; leave it out"
            )
        shown &= np.isin(fitted.rows.group, read_positions(groups, panel.labels, "groups"))
    errors, outliers, steps = np.where(
        shown, mean_residuals(fitted, max_draws, progressbar), np.nan
    )
    if np.isnan(errors).all():
        raise ValueError(f"{fitted.name!r} has no observed rows to show; pass groups with data")

    axes = np.ravel(ax) if ax is not None else drawing.mosaic(plt, ["aa", "bc", "dd", "ee"], 2.1)
    rows, ruler = fitted.rows, ruler_of(fitted)
    names = {0: "one-step error", 3: "outlier", 4: "jump in level"}
    for (i, name), z in zip(names.items(), (errors, outliers, steps), strict=True):
        _along_x(axes[i], ruler, rows.x, z)
        drawing.label(axes[i], ruler, None, name)
        for row in _extremes(rows.x, z) if i else ():
            group = f"{panel.labels[rows.group[row]]}, " if panel else ""
            if fitted.measured is not None:
                group += f"{fitted.spec.vectors[fitted.spec.series[0]][fitted.measured[row]]}, "
            _point_out(axes[i], ruler, rows.x[shown], rows.x[row], z[row], group)
    _correlations(axes[1], fitted, errors, lags)
    _quantiles(axes[2], errors)
    return axes


def _along_x(ax: Axes, ruler: Ruler, x: np.ndarray, z: np.ndarray) -> None:
    x, z = x[~np.isnan(z)], z[~np.isnan(z)]
    (points,) = ax.plot(ruler.place(x), z, ".", **drawing.dots(len(z)))
    ax.plot(ruler.place(x[abs(z) > 3]), z[abs(z) > 3], ".", color=points.get_color(), markersize=5)
    ax.axhspan(-1.96, 1.96, color=points.get_color(), alpha=0.12, linewidth=0)
    for sign in (-1, 1):
        ax.axhline(sign * ndtri(0.025 / max(len(z), 1)), **drawing.REFERENCE_LINE)
    ax.margins(y=0.12)


def _extremes(x: np.ndarray, z: np.ndarray) -> list[int]:
    """Return the rows to label: the largest, and the next largest beyond the shade that are not
    beside one of those.
    """
    size, rows = np.nan_to_num(abs(z)), list[int]()
    reach = _APART * np.ptp(x[size > 0]) if size.any() else 0.0
    while len(rows) < _LABELLED and size.max() > 1.96 * bool(rows):
        rows.append(int(size.argmax()))
        size = size * (abs(x - x[rows[-1]]) > reach)
    return rows


def _point_out(ax: Axes, ruler: Ruler, every: np.ndarray, x: float, z: float, prefix: str) -> None:
    place, side = ruler.place(np.array([x])), 1 if x < every.min() + 0.85 * np.ptp(every) else -1
    ax.plot(place, [z], "o", color=ax.xaxis.label.get_color(), fillstyle="none", markersize=6)
    style: dict[str, Any] = {
        "ha": "left" if side > 0 else "right",
        "va": "center",
        "fontsize": "small",
    }
    style |= {"xytext": (6 * side, 0), "textcoords": "offset points"}
    ax.annotate(prefix + ruler.show(x), (place[0], z), **style, **drawing.PLAIN)


def _usual_lags(fitted: Fitted, order: np.ndarray, longest: int) -> int:
    """Return the longest lag to show by default, for series of at most so many errors."""
    x, group = fitted.rows.pick(order)
    gaps = np.diff(x)[(np.diff(group) == 0) & (np.diff(x) >= 0)]
    terms = fitted.spec.process.terms
    lags = [term.lags.period * term.lags.step for term in terms if term.lags]
    period = np.append(periods_of(fitted, terms), lags).max(initial=0)
    season = period / min(np.median(gaps) or np.inf, gaps.mean()) if gaps.any() else 0.0
    return max(min(_MOST_LAGS, max(longest // 3, 4)), int(np.ceil(1.05 * season)))


def _correlations(ax: Axes, fitted: Fitted, z: np.ndarray, most: int | None) -> None:
    """Plot the errors' autocorrelations about zero, which is their mean under the model."""
    group = fitted.rows.group
    if fitted.measured is not None:  # each series has lags of its own
        group = group * (fitted.measured.max() + 1) + fitted.measured
    order = np.lexsort((fitted.rows.x, group))
    order = order[np.isin(group[order], group[~np.isnan(z)])]
    group = np.unique(group[order], return_inverse=True)[1]
    most = most or _usual_lags(fitted, order, int(np.bincount(group, ~np.isnan(z[order])).max()))
    lags = np.arange(1, min(most + 1, int(np.bincount(group).max())))

    def products(values: np.ndarray) -> np.ndarray:
        line = np.zeros(len(order) + len(lags) * (group[-1] + 1))  # zeros keep the groups apart
        line[np.arange(len(order)) + len(lags) * group] = values[order]
        return np.asarray(correlate(line, line, method="fft")[len(line) - 1 + lags])

    pairs = np.maximum(products(~np.isnan(z)).round(), 1)
    values = products(np.nan_to_num(z)) / pairs / (np.nanmean(z**2) or 1.0)
    (points,) = ax.plot(lags, values, ".", markersize=6 if len(lags) < 100 else 2)
    ax.vlines(lags, 0, values, color=points.get_color(), linewidth=1 if len(lags) < 100 else 0.3)
    shade: dict[str, Any] = {"color": points.get_color(), "alpha": 0.12, "linewidth": 0}
    edges, limit = np.add.outer(lags, [-0.5, 0.5]).ravel(), 1.96 / np.sqrt(pairs).repeat(2)
    ax.fill_between(edges, -limit, limit, **shade)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="lag, in rows", ylabel="autocorrelation")


def _quantiles(ax: Axes, z: np.ndarray) -> None:
    z = np.sort(z[~np.isnan(z)])
    ax.plot(ndtri((np.arange(len(z)) + 0.5) / len(z)), z, ".", **drawing.dots(len(z)))
    ax.axline((0, 0), slope=1, **drawing.REFERENCE_LINE)
    ax.set(xlabel="normal quantile", ylabel="one-step error")
