"""Default priors for a VAR or a LinearSDE, whose series may each have a unit of their own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.groups import as_index
from pymc_gaussmarkov._inputs.labels import KEYS, in_label_order, labels_of
from pymc_gaussmarkov._inputs.vectors import Columns
from pymc_gaussmarkov._priors.correlations import correlation_root, correlations, pair_labels
from pymc_gaussmarkov._priors.hyperpriors import Coords
from pymc_gaussmarkov._priors.parameters import Chooser
from pymc_gaussmarkov._priors.scales import Scales
from pymc_gaussmarkov._processes.base import Process, is_default
from pymc_gaussmarkov._processes.series import Series
from pymc_gaussmarkov._processes.stationary import stable_drift, stationary_var

_MEAN_WIDTH = 2.0  # in a series' spreads. A persistent one may lie that far from its own mean.
_COUPLING = 0.5  # the spread of a drift's cross effects, in its rates


def scales_by_series(scales: Scales, loading: np.ndarray) -> list[Scales]:
    """Return each series' sizes, from the rows that read it alone, or else from all the rows."""
    if scales.y is None:
        return [scales] * loading.shape[1]
    found, is_alone = [], np.count_nonzero(loading, axis=1) == 1
    for column in loading.T:
        rows = is_alone & (column != 0)
        if len(np.unique(y := scales.y[rows] / column[rows])) > 1:
            found.append(Scales(scales.x[rows], scales.group[rows], y))
        else:
            found.append(replace(scales, y=scales.y / (abs(column).max() or 1.0)))
    return found


def complete_series(
    term: Series, chooser: Chooser, loading: np.ndarray, labels: Columns
) -> Process:
    """Return the term with stationary matrices, correlated shocks, and a mean for each series."""
    term._require_series(k := len(labels))
    name, priors, left_out = labels.name, chooser.priors, term._left_out
    each, values = scales_by_series(chooser.scales, loading), {}
    by_series = chooser.but(copies={name: labels})
    if unit := left_out.get("chol"):
        sizes = [s.change / s.gap ** getattr(unit, "per_x", 0) for s in each]
        values["chol"] = _shocks(by_series.scale(f"{name}_sigma", np.array(sizes)), chooser, labels)
    if is_default(term.mu):
        has_level = chooser.level is None  # or else another term has, and these are differences
        centres = [s.level * has_level for s in each]
        spreads = [(s if has_level else chooser.scales).spread for s in each]
        prior = pm.Normal.dist(np.array(centres), _MEAN_WIDTH * np.array(spreads))
        values["mu"] = priors.choose(f"{name}_mu", prior, by_series.copies)
    term = term._with(**values)  # type: ignore[assignment]
    if term._matrix not in left_out:
        return term

    coords: Coords = {name: labels, f"{name}_cause": labels}
    chol, scales = values.get("chol") if unit else _stated_factor(term, labels), chooser.scales
    if lags := left_out[term._matrix].lags:  # type: ignore[attr-defined]
        coords = {f"{name}_lag": range(1, lags + 1), **coords}
        prior = pm.Normal.dist(0, np.ones((k, k)) / np.arange(1, lags + 1)[:, None, None])
        matrix = stationary_var(priors.choose(f"{name}_free", prior, coords), chol)
    else:  # the diagonal gives each series' rate, as a Matern12's length would
        free = priors.choose(f"{name}_free", pm.Normal.dist(0, np.ones((k, k))), coords)
        rates = pt.exp(scales.log_length_spread * (free * np.eye(k)).sum(axis=0)) / scales.length
        matrix = stable_drift(_COUPLING * free, rates, chol)
    if matrix.ndim == len(coords):  # it goes by group if a covariance that was stated does
        matrix = priors.record(f"{name}_{term._matrix}", matrix, coords)
    return term._with(**{term._matrix: matrix})


def _stated_factor(term: Series, labels: Columns) -> TensorVariable:
    """Return the lower factor of the covariance that was stated, with the series in this order."""
    name, given = ("cov", term.cov) if term.chol is None else ("chol", term.chol)
    axes = [-2, -1] if term.chol is None else [-2]
    found = in_label_order({name: (given, axes)}, labels, term._named)[name]
    factor = pt.linalg.cholesky(found if term.chol is None else found @ found.mT)
    of_groups = (labels_of(given) or (None,) * given.ndim)[:-2]
    factor.tag.labels = (*of_groups, *[as_index(labels).rename(KEYS)] * 2)
    return factor


def _shocks(sigma: TensorVariable, chooser: Chooser, labels: Columns) -> TensorVariable:
    """Return the lower factor of a covariance whose partial correlations are uniform."""
    name, k, root = labels.name, len(labels), pt.eye(1)
    if k > 1:
        pairs = {f"{name}_pair": pair_labels(labels)}
        uniform = pm.Uniform.dist(-1, 1, shape=k * (k - 1) // 2)
        partials = chooser.priors.choose(f"{name}_{'partial' if k > 2 else 'corr'}", uniform, pairs)
        root = correlation_root(partials, k)
    if k > 2:
        chooser.priors.record(f"{name}_corr", correlations(root, k), pairs)
    chol = sigma[:, None] * root
    chol.tag.labels = labels_of(sigma) * 2
    return chol
