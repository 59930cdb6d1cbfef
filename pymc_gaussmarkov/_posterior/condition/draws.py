"""From a block of the trace to the numbers that a query needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pymc_gaussmarkov._distributions.validity.markov import check_markov_on_each_axis
from pymc_gaussmarkov._distributions.validity.parameters import check_parameters
from pymc_gaussmarkov._methods import Draws, as_draws
from pymc_gaussmarkov._posterior.choose.points import Targets
from pymc_gaussmarkov._posterior.choose.query import Query
from pymc_gaussmarkov._posterior.read.expressions import bind
from pymc_gaussmarkov._support.blockwise import Blockwise
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import loading_name, per_point


class BlockValues(NamedTuple):
    """The fitted model's values for a block of draws, and those at the points: ``(draws, points or
    1)``.
    """

    draws: Draws
    loadings: dict[str, np.ndarray]
    offset: np.ndarray  # of a new observation, as is the variance
    variance: np.ndarray
    covariance: np.ndarray | None  # of its errors, if they are the variable's own noise_cov


@dataclass(frozen=True, eq=False)
class DrawReader:
    """Evaluates the model for a block of draws.

    It holds no model and no trace, so it can go to another process.
    """

    spec: Spec
    function: Blockwise
    targets: Targets
    names: tuple[str, ...]  # of the values at the points, which follow y and the inputs
    loaded: tuple[str, ...]
    is_latent: bool

    def __call__(self, arrays: Sequence[np.ndarray]) -> BlockValues:
        spec, (y, *rest) = self.spec, self.function(arrays)
        first_new = len(rest) - len(self.names)
        draws = as_draws(spec, spec.inputs(rest), y, stored=self.is_latent)
        rows = self.targets.rows
        x = draws.inputs.x if self.targets.are_rows else rows.x
        check_parameters(spec, draws.inputs.parameters, replace(rows, x=x))
        new = {k: self._flat(v, k) for k, v in zip(self.names, rest[first_new:], strict=True)}

        covariance = None
        if "noise_sigma" in new:
            variance = new["noise_sigma"] ** 2
        elif spec.noise is None:
            variance = np.zeros((1, 1))
        elif spec.correlated:
            covariance = draws.inputs.noise
            variance = np.diagonal(covariance, axis1=1, axis2=2)
        else:
            variance = per_point(draws.inputs.noise)
        loadings = {name: new[loading_name(name)] for name in self.loaded}
        return BlockValues(
            draws, loadings, new.get("offset", np.zeros((1, 1))), variance, covariance
        )

    def _flat(self, values: np.ndarray, argument: str) -> np.ndarray:
        if not np.isfinite(values).all() or (argument == "noise_sigma" and np.any(values < 0)):
            fault = "negative, or not finite," if argument == "noise_sigma" else "not finite"
            raise ValueError(
                f"{argument} is {fault} in a draw; pass values that are valid in all of them"
            )
        vectors = self.spec.vectors.items()
        widths = {
            loading_name(k): values.shape[-1:] if v.is_packed else (len(v),) for k, v in vectors
        }
        columns = widths.get(argument, ())
        shape = (*self.targets.sizes.values(), *columns)
        aligned = values.reshape(
            len(values), *(1,) * (len(shape) + 1 - values.ndim), *values.shape[1:]
        )
        return np.broadcast_to(aligned, (len(values), *shape)).reshape(len(values), -1, *columns)


def draw_reader(query: Query) -> tuple[DrawReader, list[xr.DataArray]]:
    """Return a reader for the query, and the variables of the trace that it takes a block of."""
    fitted = query.fitted
    new = {loading_name(name): value for name, value in query.loadings.items()}
    if query.observation is not None:
        new |= {name: v for name, v in query.observation._asdict().items() if v is not None}
    y = pt.constant(np.full(fitted.rows.size, np.nan)) if fitted.is_prior else fitted.rv
    expressions = [y, *fitted.inputs.flat(), *new.values()]
    function, arrays = bind(fitted.model, fitted.trace, expressions, query.drawn, query.seed)
    is_latent = fitted.observed is None and not fitted.is_prior
    reader = DrawReader(
        fitted.spec, function, query.targets, (*new,), (*query.loadings,), is_latent
    )
    if fitted.spec.process.user_defined:
        # Again, because the new points and the posterior were unknown when the model was built.
        inputs = reader(fitted.trace.thinned(arrays, min(4, fitted.trace.size))).draws.inputs
        both = replace(fitted.rows, x=inputs.x[0]).extended(
            None if query.targets.are_rows else query.targets.rows
        )
        if fitted.spec.correlated:
            inputs = fitted.spec.with_own_variance(inputs)
        check_markov_on_each_axis(fitted.spec.process, inputs, both)
    return reader, arrays
