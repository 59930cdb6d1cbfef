"""``residuals``, which compares each row with its prediction from other rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_gaussmarkov._methods import Readout
from pymc_gaussmarkov._posterior.choose.points import Targets
from pymc_gaussmarkov._posterior.choose.query import ask
from pymc_gaussmarkov._posterior.condition.blocks import fill, over_all_draws, run_tasks
from pymc_gaussmarkov._posterior.condition.draws import draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import Predictor
from pymc_gaussmarkov._posterior.condition.progress import Progress
from pymc_gaussmarkov._posterior.held_out.likelihood import RowLikelihood, read_observed
from pymc_gaussmarkov._posterior.held_out.propagation import QuantileResiduals
from pymc_gaussmarkov._posterior.labelling import as_dataset
from pymc_gaussmarkov._posterior.read.fitted import Fitted

NAMES = ("one_step", "outlier", "step")
_HELD_NUMBERS = 2**24
_WIDE = 100  # times the least one-step variance of a series; few gaps in x add so much


class Residuals(Predictor):
    outputs = len(NAMES)

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        values, nothing = self.reader(arrays), Readout(np.zeros_like(self.terms))
        one_step, outlier = (
            self.method.held_out(values.draws, nothing, given).standardised()
            for given in ("past", "others")
        )
        score, variance = self.method.jumps(values.draws)
        step = np.where(np.isnan(one_step), np.nan, score / np.sqrt(variance))
        return [np.where(np.isnan(values.draws.y), np.nan, z) for z in (one_step, outlier, step)]


def residuals(
    idata: Any,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
    chunks: int | str | None = None,
    random_seed: Any = 0,
) -> xr.Dataset:
    """Three residuals of each row, for every draw. Under the model, each is standard normal.

    With e as y less its prior mean and C as its covariance, z(s) = sᵀC⁻¹e / √(sᵀC⁻¹s) is the
    evidence that y has been shifted along s.

    For a variable that is observed through a latent path, such as counts, the first two are normal
    scores of the randomised quantiles of its predictions, and the third is of its
    pseudo-observations.

    Parameters
    ----------
    idata, var_name, model, progressbar, chunks
        As for :func:`conditional_moments`. The variable must be observed.
    random_seed : int or Generator, default 0
        For the quantiles of counts.

    Returns
    -------
    Dataset
        ``one_step`` is the row's error given the past, over its standard deviation. For a VAR, the
        past includes the series that are listed earlier at the same step. ``outlier`` is
        z(s), where s marks the row. ``step`` is z(s), where s marks the row and the later rows of
        its group: the evidence of a jump in level. They are NaN where y is missing, or where a row
        without noise only repeats what is known: another row, or the process's start.
    """
    checked = read_observed(idata, model, var_name)
    fitted, targets, predictor, arrays = _residuals_of(checked, random_seed)
    found = over_all_draws(
        predictor,
        fitted.trace,
        arrays,
        description="Computing ...",
        progressbar=progressbar,
        chunks=chunks,
        way_out="pass chunks= for a lazy result, or thin the trace",
    )
    return as_dataset(fitted, targets, dict(zip(NAMES, found, strict=True)))


def _residuals_of(
    checked: Fitted | RowLikelihood, random_seed: Any
) -> tuple[Fitted, Targets, Predictor, list[xr.DataArray]]:
    if isinstance(checked, RowLikelihood):
        predictor = QuantileResiduals(checked, random_seed)
        return checked.fitted, checked.targets, predictor, predictor.arrays
    checked.require_observed("residuals")
    reader, arrays = draw_reader(query := ask(checked, given="past"))
    return checked, query.targets, Residuals(query, reader), arrays


def mean_residuals(
    checked: Fitted | RowLikelihood, most: int | None, progressbar: bool
) -> np.ndarray:
    """Return the three residuals' means over at ``most`` so many draws, ``(3, rows)``."""
    fitted, targets, predictor, arrays = _residuals_of(checked, 0)
    count, size = (
        min(most or fitted.trace.size, fitted.trace.size) if arrays else 1,
        targets.rows.size,
    )
    flat, total = fitted.trace.thinned(arrays, count), np.zeros((len(NAMES), size))
    step = max(8, _HELD_NUMBERS // total.size)
    with Progress("Computing ...", count * size, progressbar) as bar:
        for start in range(0, count, step):
            part = np.empty((len(NAMES), min(step, count - start), size))
            tasks = fill(predictor, part, [values[start : start + step] for values in flat])
            run_tasks(tasks, bar, predictor)
            total += part.sum(axis=1)
    return total / count


def absorbs_the_start(fitted: Fitted, series: np.ndarray) -> np.ndarray:
    """Return whether each row's past says next to nothing beside a wide start, at one draw."""
    query = ask(fitted, given="past")
    reader, arrays = draw_reader(query)
    values = reader(fitted.trace.thinned(arrays, 1))
    method, nothing = Predictor(query, reader).method, Readout(np.zeros_like(query.component.terms))
    (variance,) = method.held_out(values.draws, nothing, "past").error_variance
    usual = pd.Series(np.where(variance > 0, variance, np.nan)).groupby(series).transform("min")
    return variance - values.variance[0] > _WIDE * usual.to_numpy()
