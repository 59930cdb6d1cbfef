"""``plot_residuals``, which shows residuals over x, their correlations and their quantiles."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import ndtri

from pymc_gaussmarkov._inputs.groups import read_positions
from pymc_gaussmarkov._methods.conditioner import Rows
from pymc_gaussmarkov._posterior.condition.summary import check_most_draws
from pymc_gaussmarkov._posterior.plots import drawing
from pymc_gaussmarkov._posterior.plots.ruler import Ruler, ruler_of
from pymc_gaussmarkov._posterior.read.fitted import read_fitted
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
        The groups to show, as labels or positions. By default, all of them together. Lags count a
        group's rows.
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
            _point_out(axes[i], ruler, rows.x[shown], rows.x[row], z[row], group)
    _correlations(axes[1], rows, errors)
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


def _correlations(ax: Axes, rows: Rows, z: np.ndarray) -> None:
    """Plot the errors' autocorrelations about zero, which is their mean under the model."""
    order = np.lexsort((rows.x, rows.group))
    series = pd.Series(z[order]).groupby(rows.group[order])
    longest = int(series.count().max())
    lags = np.arange(1, 1 + min(_MOST_LAGS, max(longest // 3, min(longest - 1, 4))))
    products = [z[order] * series.shift(lag).to_numpy() for lag in lags]
    pairs = np.maximum([np.isfinite(own).sum() for own in products], 1)
    values = np.array([np.nansum(own) for own in products]) / pairs / (np.nanmean(z**2) or 1.0)
    (points,) = ax.plot(lags, values, ".")
    ax.vlines(lags, 0, values, color=points.get_color(), linewidth=1)
    shade: dict[str, Any] = {"color": points.get_color(), "alpha": 0.12, "linewidth": 0}
    ax.bar(lags, 3.92 / np.sqrt(pairs), 1.0, -1.96 / np.sqrt(pairs), **shade)
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="lag, in rows", ylabel="autocorrelation")


def _quantiles(ax: Axes, z: np.ndarray) -> None:
    z = np.sort(z[~np.isnan(z)])
    ax.plot(ndtri((np.arange(len(z)) + 0.5) / len(z)), z, ".", **drawing.dots(len(z)))
    ax.axline((0, 0), slope=1, **drawing.REFERENCE_LINE)
    ax.set(xlabel="normal quantile", ylabel="one-step error")
