"""A backtest's forecasts, each with draws and weights that have seen nothing after its cutoff."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pymc import Model

from pymc_gaussmarkov._distributions.random_variable import MarkovRV, find_variable
from pymc_gaussmarkov._inputs.points import Points
from pymc_gaussmarkov._methods import Windows
from pymc_gaussmarkov._posterior.choose.query import Query, ask
from pymc_gaussmarkov._posterior.condition.blocks import over_all_draws
from pymc_gaussmarkov._posterior.condition.draws import DrawReader, draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import Predictor
from pymc_gaussmarkov._posterior.read.density import fitted_variables
from pymc_gaussmarkov._posterior.read.fitted import Fitted, paired
from pymc_gaussmarkov._posterior.read.trace import Trace
from pymc_gaussmarkov._posterior.weights import Weights, weigh
from pymc_gaussmarkov._reweighting.cutoffs import cutoffs_passed
from pymc_gaussmarkov._sampler.sample import sample
from pymc_gaussmarkov._support.pymc_internals import with_observed

_log = logging.getLogger("pymc.gaussmarkov")
_DRAWS_OF_A_REFIT = 500  # in each chain, which are enough to reweight for the next cutoffs


class Forecast(NamedTuple):
    """The forecasts of one cutoff's observed rows, ``(draws, rows)``, and the draws' weights."""

    errors: np.ndarray
    variances: np.ndarray
    weights: Weights


class _Ahead(Predictor):
    """Computes each forecast's error, its variance, and each cutoff's later log density in turn."""

    outputs = 1

    def __init__(self, query: Query, reader: DrawReader, windows: Windows) -> None:
        super().__init__(query, reader)
        self.windows, self.points = windows, 2 * len(windows.rows) + windows.cutoffs
        self.numbers_per_draw += self.points
        self.working = self.method.numbers_in_time_order(windows if len(windows.rows) else None)

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        draws = self.reader(arrays).draws
        if not len(self.windows.rows):
            return [self.windows.later(self.method.log_density(draws))]
        return [np.hstack(self.method.ahead(draws, self.windows))]


def _ahead(fitted: Fitted, windows: Windows, progressbar: bool) -> list[np.ndarray]:
    query = ask(fitted, given="past")
    reader, arrays = draw_reader(query)
    found = over_all_draws(
        _Ahead(query, reader, windows),
        fitted.trace,
        arrays,
        description="Forecasting ...",
        progressbar=progressbar,
        way_out="pass fewer cutoffs, or thin the trace",
    ).reshape(fitted.trace.size, -1)
    return np.hsplit(found, [len(windows.rows), 2 * len(windows.rows)])


def _only(windows: Windows, cutoffs: np.ndarray) -> Windows:
    is_kept = np.isin(windows.cutoff, cutoffs)
    passed, cutoff = np.searchsorted(cutoffs, windows.passed), windows.cutoff[is_kept]
    return Windows(passed, windows.rows[is_kept], np.searchsorted(cutoffs, cutoff), len(cutoffs))


def _draw_labels(model: Model, trace: Trace) -> np.ndarray:
    """Return a number for each draw, which it has in common with its copies."""
    draws = [trace.variable(model, rv) for rv in model.free_RVs if rv.name in trace.draws]
    columns = [values.reshape(trace.size, -1) for values in trace.flatten(draws)]
    return np.unique(
        np.column_stack([np.zeros(trace.size), *columns]), axis=0, return_inverse=True
    )[1]


def other_paths(fitted: Fitted, starts: Points) -> list[tuple[Fitted, Windows]]:
    """Return the model's other observed paths on the same kind of x, cut at the same cutoffs."""
    model, none, paths = fitted.model, np.zeros(0, dtype=np.int64), []
    for rv in model.observed_RVs:
        is_other = isinstance(rv.owner.op, MarkovRV) and rv is not fitted.rv
        if is_other and rv.owner.op.spec.axis.kind == starts.kind:  # otherwise x is something else
            other = paired(fitted.trace, model, find_variable(model, rv, "model"))
            paths.append(
                (other, Windows(cutoffs_passed(other, starts), none, none, len(starts.values)))
            )
    return paths


def hidden_after(model: Model, paths: Sequence[tuple[Fitted, Windows]], cutoff: int) -> Model:
    """Return a copy of the model without those paths' rows after one cutoff."""
    hidden = {
        p.name: np.where(w.passed > cutoff, np.nan, p.require_observed("backtest"))
        for p, w in paths
    }
    return with_observed(model, hidden)


def refit(earlier: Model, trace: Trace, rng: np.random.Generator) -> Trace:
    """Return a trace of a model's copy, which starts at a draw of the whole model's."""
    for conditional in set(earlier.free_RVs) - set(fitted_variables(earlier)):
        earlier.free_RVs.remove(conditional)
    known = [rv for rv in earlier.free_RVs if rv.name in trace.draws]
    known = [rv for rv in known if not isinstance(rv.owner.op, MarkovRV)]
    starts = trace.thinned([trace.variable(earlier, rv) for rv in known], 1)
    options: dict[str, Any] = {
        "initvals": {rv.name: start[0] for rv, start in zip(known, starts, strict=True)},
        "var_names": [rv.name for rv in earlier.free_RVs],
        "tune": _DRAWS_OF_A_REFIT,
    }
    return Trace(
        sample(_DRAWS_OF_A_REFIT, model=earlier, random_seed=rng, progressbar=False, **options)
    )


def forecast_from_each(
    fitted: Fitted, starts: Points, windows: Windows, rng: np.random.Generator, progressbar: bool
) -> tuple[list[Forecast], int]:
    """Return each cutoff's forecast, and the number of refits.

    The user's trace serves where its weights will do. Of the cutoffs that are left, the first is
    refitted, and that fit serves any later ones that it can: to add rows gives lighter tails than
    to take them out.
    """
    model = fitted.model
    is_point = fitted.trace.size == 1 or not fitted_variables(model)
    paths = [(fitted, windows), *(() if is_point else other_paths(fitted, starts))]
    is_seen = ~np.isnan(fitted.require_observed("backtest"))
    found: dict[int, Forecast] = {}
    trace, left, refits = fitted.trace, np.arange(windows.cutoffs), 0
    while True:
        each = [_ahead(replace(p, trace=trace), _only(w, left), progressbar) for p, w in paths]
        (errors, variances, _), remaining = each[0], _only(windows, left)
        later, labels = np.sum([values[2] for values in each], axis=0), _draw_labels(model, trace)
        # A trace has seen all the rows, or those up to the first cutoff that is left.
        ratios = later[:, :1] - later if refits else -later
        for i, cutoff in enumerate(left.tolist()):
            weights = weigh(ratios[:, i], labels)
            weights = weights._replace(pareto_k=np.nan) if is_point else weights
            if is_point or (refits and i == 0) or not weights.are_poor:
                rows = (remaining.cutoff == i) & is_seen[remaining.rows]
                found[cutoff] = Forecast(errors[:, rows], variances[:, rows], weights)
        if not len(left := left[~np.isin(left, list(found))]):
            return [found[cutoff] for cutoff in range(windows.cutoffs)], refits
        _log.warning("gm.backtest refits at %s, where the weights are poor", starts.show(left[0]))
        trace, refits = refit(hidden_after(model, paths, left[0]), fitted.trace, rng), refits + 1
