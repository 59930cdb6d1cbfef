"""A model's posterior as a function of one unconstrained vector."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression
from pymc.pytensorf import replace_rng_nodes
from pytensor.graph import ancestors

from pymc_gaussmarkov._posterior.condition.many_points import ManyPoints
from pymc_gaussmarkov._support.blockwise import Blockwise
from pymc_gaussmarkov._support.compat import function_for_few_calls
from pymc_gaussmarkov._support.graphs import current_shape, stabilised, without_named_dims
from pymc_gaussmarkov._support.pymc_internals import is_random

MOST_UNKNOWNS = 12  # beyond this a mixture fits too poorly to be quicker than NUTS


class UnsuitableError(Exception):
    """The reason why the model must go to ``pm.sample``."""


class Target:
    """The log density of a model, with its Jacobians, which is −inf wherever it is not a number."""

    def __init__(self, model: pm.Model, initvals: Any, seed: int, options: dict[str, Any]) -> None:
        for value in model.discrete_value_vars:
            raise UnsuitableError(f"{value.name!r} is discrete")
        # A transform keeps at least a quarter of the entries, and a large model is dear to start.
        sizes = (np.prod([n or 1 for n in current_shape(rv)]) for rv in model.free_RVs)
        self._require_few(int(np.ceil(sum(sizes) / 4)))
        self.model, self.values = model, [model.rvs_to_values[rv] for rv in model.free_RVs]
        given = convert_str_to_rv_dict(model, initvals or {})
        self._strategies = {**model.rvs_to_initial_values, **given}
        self._point = dict(zip(self.values, self._starts("support_point", 1, seed)[0], strict=True))
        self.start = np.concatenate([np.ravel(values) for values in self._point.values()]).astype(
            float
        )
        self._require_few(len(self.start))

        if any(map(is_random, ancestors([logp := model.logp()]))):
            raise UnsuitableError("the log density is random")
        known = inspect.signature(pytensor.function).parameters  # the rest are for NUTS's sampler
        options = {key: value for key, value in options.items() if key in known}
        with model:  # whose check_bounds decides how a bad parameter is treated
            self._function = ManyPoints(self.values, logp, options)
        self._function.check(self._split(self.start[None]))
        self.evaluations = 0

    @staticmethod
    def _require_few(count: int) -> None:
        if not 0 < count <= MOST_UNKNOWNS:
            raise UnsuitableError(f"the model does not have between 1 and {MOST_UNKNOWNS} unknowns")

    def __call__(self, points: np.ndarray) -> np.ndarray:
        self.evaluations += len(points)
        return self._function(self._split(points))

    def _split(self, points: np.ndarray) -> list[np.ndarray]:
        """Return each value variable's part of the points, in its own shape."""
        ends = np.cumsum([np.size(values) for values in self._point.values()])[:-1]
        pairs = zip(np.hsplit(points, ends), self._point.values(), strict=True)
        return [part.reshape(len(points), *np.shape(start)) for part, start in pairs]

    def _starts(self, strategy: str, count: int, seed: int) -> list[list[np.ndarray]]:
        outputs = make_initial_point_expression(
            free_rvs=self.model.free_RVs,
            rvs_to_transforms=self.model.rvs_to_transforms,
            initval_strategies=self._strategies if strategy != "prior" else {},
            default_strategy=strategy,
            return_transformed=True,
        )
        function = function_for_few_calls([], replace_rng_nodes(outputs), random_seed=seed)
        return [function() for _ in range(count)]

    def from_prior(self, count: int, seed: int) -> np.ndarray:
        """Return draws from the prior, or none if it cannot be drawn from."""
        try:
            draws = self._starts("prior", count, seed)
        except Exception:  # each distribution refuses in its own way
            return np.empty((0, len(self.start)))
        return np.array([np.concatenate([np.ravel(values) for values in draw]) for draw in draws])

    def variables(self, points: np.ndarray, names: Any, seed: int) -> dict[str, np.ndarray]:
        """Return the free variables and the Deterministics, with the leading axes of the points."""
        wanted = [v for v in self.model.unobserved_RVs if names is None or v.name in names]
        outputs = stabilised(without_named_dims(self.model.replace_rvs_by_values(wanted)))
        blocks = self._split(points.reshape(-1, points.shape[-1]))
        if any(map(is_random, ancestors(outputs))):  # each draw needs numbers of its own
            function = function_for_few_calls(self.values, outputs, random_seed=seed)
            found = [*map(np.array, zip(*map(function, *blocks), strict=True))]
        else:
            found = Blockwise(self.values, outputs)(blocks)
        return {
            v.name: np.resize(values, (*points.shape[:-1], *values.shape[1:]))
            for v, values in zip(wanted, found, strict=True)
        }
