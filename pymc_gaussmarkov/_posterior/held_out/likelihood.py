"""An observed variable's likelihood, as a function of each row's value of a latent path."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import replace_rng_nodes
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.random_variable import GaussMarkovRV, MarkovRV
from pymc_gaussmarkov._posterior.choose.points import Targets, fitted_rows
from pymc_gaussmarkov._posterior.coordinates import labelled
from pymc_gaussmarkov._posterior.read.belonging import require_same_observations
from pymc_gaussmarkov._posterior.read.expressions import bind, posterior_mean
from pymc_gaussmarkov._posterior.read.fitted import Fitted, read_fitted
from pymc_gaussmarkov._posterior.read.readers import entries_read, find_reader, readers_of
from pymc_gaussmarkov._support.blockwise import Blockwise
from pymc_gaussmarkov._support.compat import function_for_few_calls
from pymc_gaussmarkov._support.graphs import current_shape, current_value, rewritten, substitute
from pymc_gaussmarkov._support.pymc_internals import require_model

_WITHOUT_CHECKS = "local_check_parameter_to_ninf_switch"  # as in a logp that PyMC compiles


class RowFunction(NamedTuple):
    """An expression for each row, in its value of the path and in other variables of the trace."""

    function: Blockwise
    place: int  # of the path's values among its arguments

    def __call__(self, f: np.ndarray, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Evaluate it at f, ``(draws, values, rows)``, given those draws of the other variables."""
        blocks = [array.repeat(f.shape[1], axis=0) for array in arrays]
        blocks.insert(self.place, f.reshape(-1, f.shape[2]))
        return self.function(blocks)[0].reshape(f.shape)


class RowLikelihood:
    """An observed variable whose every value reads one row of a latent path."""

    def __init__(self, fitted: Fitted, rv: TensorVariable) -> None:
        self.fitted, self.rv, self.name, model = fitted, rv, str(rv.name), fitted.model
        _refuse_other_readers(fitted, rv)
        rows = entries_read(model, fitted.rv, rv) if rv.ndim == 1 else None
        if rows is None or rv.owner.op.ndim_supp or fitted.moving:
            raise _unsuited(rv, f"its values do not each read one fixed row of {fitted.name!r}")
        self.rows, self.y = rows, np.asarray(current_value(model.rvs_to_values[rv]))
        self.f, self._stops = pt.tensor(shape=(len(rows),)), set(model.basic_RVs) - {rv}
        (self.given_f,) = substitute([rv], self._in_place_of_the_path(), self._stops)

    def _in_place_of_the_path(self) -> dict[TensorVariable, TensorVariable]:
        """Return what to swap so that each row has its own value: the path, or ``path[index]``."""
        model, path = self.fitted.model, self.fitted.rv
        nodes = (v for v in ancestors([self.rv], self._stops) if v.owner and path in v.owner.inputs)
        indexed = [v for v in nodes if "Subtensor" in type(v.owner.op).__name__ and v.ndim == 1]
        for source in (path, *indexed[:1]):
            read = entries_read(model, source, self.rv)
            is_only_way = source is path or path not in ancestors([self.rv], {*self._stops, source})
            if read is not None and is_only_way and len(np.unique(read)) == len(read):
                readers = np.zeros(current_shape(source), dtype=np.int64)  # type: ignore[type-var]
                readers[read] = np.arange(len(read))
                return {source: self.f[pt.constant(readers)]}
        raise _unsuited(self.rv, f"several of its values read one row of {path.name!r}")

    def bound(
        self, of: Callable[[TensorVariable, Any], TensorVariable] = pm.logp
    ) -> tuple[RowFunction, list[xr.DataArray]]:
        """Return ``of`` the variable and its data, and the trace's variables that it takes."""
        try:
            expression = of(self.given_f, self.y)
        except NotImplementedError as error:
            raise _unsuited(self.rv, f"PyMC has no {of.__name__} for it") from error
        stand_ins = {v: v.type() for v in ancestors([expression], self._stops) if v in self._stops}
        (plain,) = rewritten(
            substitute([expression], stand_ins, ()), "canonicalize", _WITHOUT_CHECKS
        )
        (expression,) = substitute([plain], {new: old for old, new in stand_ins.items()}, ())
        path = xr.DataArray()
        function, arrays = bind(self.fitted.model, self.fitted.trace, [expression], {self.f: path})
        place = next(i for i, array in enumerate(arrays) if array is path)
        return RowFunction(function, place), arrays[:place] + arrays[place + 1 :]

    def draw(self, f: np.ndarray, seed: np.random.SeedSequence) -> np.ndarray:
        """Return a replicate for each of the trace's draws, given f, ``(draws, rows)``."""
        model, trace = self.fitted.model, self.fitted.trace
        read = [v for v in ancestors([self.given_f], self._stops) if v in self._stops]
        free = {v: v.type() for v in read if v in model.free_RVs}
        data = {v: model.rvs_to_values[v] for v in read if v not in free}
        replicate = replace_rng_nodes(substitute([self.given_f], free | data, ()))
        inputs, random_seed = [self.f, *free.values()], int(seed.generate_state(1)[0])
        function = function_for_few_calls(inputs, replicate, random_seed=random_seed)
        arrays = zip(trace.flatten([trace.variable(model, v) for v in free]), free, strict=True)
        draws = zip(f, *(array.astype(v.dtype) for array, v in arrays), strict=True)
        return np.array([function(*draw)[0] for draw in draws])

    @cached_property
    def targets(self) -> Targets:
        """Return the rows, on the variable's own dim and with each one's x and group beside it."""
        model, of_path = self.fitted.model, fitted_rows(self.fitted)
        dim = model.named_vars_to_dims.get(self.name, (None,))[0] or f"{self.name}_dim_0"
        beside = (item for item in of_path.coords.items() if item[0] not in of_path.sizes)
        coords = {k: xr.Variable(dim, v.values[self.rows], v.attrs) for k, v in beside}
        labels = model.coords.get(dim)
        coords[dim] = labelled(dim, np.arange(len(self.rows)) if labels is None else labels)
        return Targets(self.fitted.rows.pick(self.rows), {dim: len(self.rows)}, coords, True)

    def working_residuals(self) -> np.ndarray:
        """Return each row's Newton step from the path's posterior mean, or NaN if it has none."""
        fitted, (logp, arrays) = self.fitted, self.bound()
        f = posterior_mean(fitted.model, fitted.trace, fitted.rv)[self.rows]
        step = 1e-3 * (f.std() or 1.0)
        nodes = f + step * np.c_[[-1, 0, 1]]
        below, at, above = logp(nodes[None], fitted.trace.thinned(arrays, 1))[0]
        curvature = 2 * at - below - above
        return step * (above - below) / 2 / np.where(curvature > 0, curvature, np.nan)


def _unsuited(rv: TensorVariable, cause: str) -> ValueError:
    return ValueError(
        f"the path cannot be integrated out of {rv.name!r}, because {cause}. Give the likelihood "
        "one gm.GaussMarkov with a row for each value, or use pm.compute_log_likelihood, which "
        "keeps the path as it was sampled"
    )


def _refuse_other_readers(fitted: Fitted, rv: TensorVariable) -> None:
    model = fitted.model
    through = [free for free in model.free_RVs if free is not fitted.rv and free in ancestors([rv])]
    for other in (*model.observed_RVs, *model.potentials, *through):
        if other is not rv and fitted.rv in ancestors([other]):
            raise _unsuited(rv, f"{other.name!r} reads {fitted.name!r} too")


def read_likelihood(fitted: Fitted, name: str | None, argument: str) -> RowLikelihood:
    rv = find_reader(fitted.model, fitted.rv, name, argument)
    require_same_observations(fitted.trace, fitted.model, rv)
    return RowLikelihood(fitted, rv)


def read_observed(idata: Any, model: pm.Model | None, var_name: Any) -> Fitted | RowLikelihood:
    """Return the variable that a check is about: a path, or one that is observed through a path.

    Without a name, that is the only one that is observed through the model's only path.
    """
    model = require_model(model)
    name, root = getattr(var_name, "name", var_name), model.root
    others = {rv.name: rv for rv in root.observed_RVs if not isinstance(rv.owner.op, MarkovRV)}
    if name is None or (rv := others.get(model.name_for(name), others.get(name))) is None:
        fitted = read_fitted(idata, model, var_name)
        is_read = name is None and fitted.observed is None and readers_of(root, fitted.rv)
        return read_likelihood(fitted, None, "var_name") if is_read else fitted
    latent = (path for path in root.free_RVs if isinstance(path.owner.op, GaussMarkovRV))
    if len(paths := [path for path in latent if rv in readers_of(root, path)]) != 1:
        raise _unsuited(rv, f"it reads {len(paths)} latent paths")
    return read_likelihood(read_fitted(idata, model, paths[0]), rv.name, "var_name")
