"""Two copies of a model's graph: one that keeps the fitted data, and one that follows new data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import Model
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Variable, ancestors
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_gaussmarkov._distributions.conditional_op import ConditionalRV, ConditionalSpec
from pymc_gaussmarkov._distributions.held import Held
from pymc_gaussmarkov._distributions.panel import read_panel
from pymc_gaussmarkov._distributions.random_variable import MarkovRV, spec_and_inputs
from pymc_gaussmarkov._inputs.groups import ids_behind
from pymc_gaussmarkov._posterior.predictive import observed
from pymc_gaussmarkov._posterior.predictive.entries import PresentEntries
from pymc_gaussmarkov._posterior.predictive.labels import Coordinates
from pymc_gaussmarkov._posterior.predictive.path import (
    PredictiveInputs,
    PredictiveRV,
    PredictiveSpec,
    slots_by_group,
)
from pymc_gaussmarkov._posterior.predictive.unchanged import (
    read_only_by_parameters,
    summaries_of_rows,
    while_as_fitted,
)
from pymc_gaussmarkov._support import compat
from pymc_gaussmarkov._support.graphs import (
    as_plain_tensor,
    current_shape,
    current_value,
    data_behind,
    equals,
    is_data,
    is_known,
    rewritten,
    substitute,
    with_dims_of,
    without_named_dims,
)
from pymc_gaussmarkov._support.pymc_internals import clone_without_initial_values, new_rng


class Copies:
    """Copies any variable of a model twice, and shares nothing with the model that can change.

    In the ``fitted`` copy the data are constants, and an observed variable is its data. So nothing
    there makes PyMC draw a free variable anew. The ``present`` copy reads new ``pm.Data``. Its
    paths are conditioned on the fitted copy, and its free variables are those of the fitted copy.
    """

    def __init__(self, model: Model, coordinates: Coordinates) -> None:
        self.model, self.coordinates = model, coordinates
        self.paths = [rv for rv in model.basic_RVs if isinstance(rv.owner.op, MarkovRV)]
        self.imputed, self.at_the_fit = observed.imputed(model), clone_without_initial_values(model)
        self.summaries = summaries_of_rows(model)
        self._fitted: dict[Variable, Variable] = {}
        self._present: dict[Variable, Variable] = {}

    def fitted(self, variable: Variable) -> Any:
        return self._copy(variable, self._fitted, self._as_fitted)

    def present(self, variable: Variable) -> Any:
        return self._copy(variable, self._present, self._at_present)

    def _copy(self, variable: Variable, done: dict[Variable, Variable], special: Any) -> Variable:
        """Copy a variable node by node, unless ``special`` has something else for a node."""
        stops = {*done, *self.model.basic_RVs, *self.imputed}
        for node in ancestors([variable], stops):
            is_special = node.owner is None or node in stops or isinstance(node.owner.op, Held)
            if is_special and node not in done:
                done[node] = special(node)
        for node in toposort([variable], blockers=done):
            done |= zip(node.outputs, _rebuilt(node, [done[i] for i in node.inputs]), strict=True)
            if done is self._present and (summary := node.outputs[0]) in self.summaries:
                done[summary] = while_as_fitted(done[summary], done[summary], summary)
        return done[variable]

    def _as_fitted(self, node: Any) -> Variable:
        if node.owner is None:
            if isinstance(node.type, RandomType):
                return new_rng(None)
            if isinstance(node, SharedVariable):
                return _constant(node, node.get_value())
            return node
        if node in self.model.observed_RVs:
            return _constant(node, current_value(self.model.rvs_to_values[node]))
        if isinstance(node.owner.op, Held):
            return self.fitted(node.owner.inputs[0])
        inputs = [self.fitted(value) for value in node.owner.inputs]
        if isinstance(node.owner.op, ConditionalRV):  # its points follow the present data
            points = slice(3, 5 + len(node.owner.op.spec.loaded))
            inputs[points] = map(self.present, node.owner.inputs[points])
        return _rebuilt(node.owner, inputs)[node.index]

    def _at_present(self, node: Any) -> Variable:
        if node.owner is None:
            if isinstance(node.type, RandomType):
                return new_rng(None)
            if isinstance(node, SharedVariable):
                copy = node.clone()
                copy.container = pytensor.shared(node.get_value()).container
                return copy
            return node
        if isinstance(node.owner.op, Held):
            return self.fitted(node)
        if node in self.paths:
            return self._predicted(node)
        if node in self.model.free_RVs:
            return self._with_present_entries(node)
        rv = observed.undivided(node, self.imputed[node]) if node in self.imputed else node
        rv = observed.following_its_parameters(rv, self.model)
        return _rebuilt(rv.owner, [self.present(value) for value in rv.owner.inputs])[rv.index]

    def _predicted(self, rv: TensorVariable) -> TensorVariable:
        spec, inputs = spec_and_inputs(rv)
        if (panel := read_panel(self.model, spec, inputs)) is not None:
            inputs = inputs.but(group=panel.group)
        fitted, ids = inputs.map(self.fitted), ids_behind(inputs.group)
        present = inputs.but(parameters=(), group=inputs.group if ids is None else ids)
        parameters = list(fitted.parameters)
        for slot in slots_by_group(spec):
            parameters[slot.position] = self.present(inputs.parameters[slot.position])
        present = present.map(self.present).but(parameters=parameters)
        for data in read_only_by_parameters(spec, inputs, self.model):
            present = present.but(x=while_as_fitted(present.x, self.present(data), data))
        (rows,) = self.model.named_vars_to_dims.get(rv.name, (None,))
        self.coordinates.follow(spec.group_dim, *(columns.dim for columns in spec.vectors.values()))
        terms = np.ones(len(spec.process.terms), dtype=bool)
        whole = ConditionalSpec(spec, terms, False, tuple(inputs.loadings), False)
        fixed_dim = None if data_behind([inputs.x]) else rows
        stops = self.model.basic_RVs
        of_rows = data_behind([inputs.x, *inputs.per_row().values()], stops)
        reads_data = [
            s
            for s in slots_by_group(spec)
            if set(data_behind([inputs.parameters[s.position]], stops)) - set(of_rows)
        ]
        predicted = PredictiveSpec(
            rv.name,
            whole,
            panel,
            ids is not None,
            self.coordinates,
            fixed_dim,
            self.at_the_fit,
            reads_data,
        )
        return PredictiveRV.rv_op(
            predicted, *PredictiveInputs(self.fitted(rv), fitted, present).flat()
        )

    def _with_present_entries(self, rv: TensorVariable) -> TensorVariable:
        """Return a free variable as it was fitted, but along the present labels and rows."""
        if None not in rv.type.shape or isinstance(rv.owner.op, ConditionalRV):
            return self.fitted(rv)
        sources = self._parents(rv)
        stand_ins = [pt.tensor(dtype=v.dtype, shape=v.type.shape) for v in sources]
        swaps = dict(zip(sources, map(with_dims_of, sources, stand_ins), strict=True))
        swaps |= {v: new_rng(None) for v in ancestors([rv]) if _is_generator(v)}
        (prior,) = without_named_dims(substitute([rv], swaps, ()))
        (shape,) = rewritten([without_named_dims([rv])[0].shape], "ShapeOpt", "canonicalize")
        if not is_known(shape):
            return self.fitted(rv)

        dims = self.model.named_vars_to_dims.get(rv.name, (None,) * rv.ndim)
        of_rows = list(map(self._counts_rows, dims, current_shape(rv)))
        self.coordinates.follow(
            *(dim for dim, is_rows in zip(dims, of_rows, strict=True) if not is_rows)
        )
        joint_axes = getattr(prior.owner.op, "ndim_supp", None) or 0
        op = PresentEntries(rv.name, prior, stand_ins, dims, of_rows, joint_axes, self.coordinates)
        seed = compat.standard_normal(new_rng(None), (4,))[1]
        values = [self.present(shape), self.fitted(rv), *map(self.present, sources)]
        return with_dims_of(rv, op(seed, self._has_same_rows(), *map(as_plain_tensor, values)))

    def _parents(self, rv: TensorVariable) -> list[Any]:
        """Return the variables of the model and the data that a variable's prior reads."""
        stops = set(self.model.basic_RVs)
        return [v for v in ancestors(rv.owner.inputs, stops) if v in stops or is_data(v)]

    def _counts_rows(self, dim: str | None, length: int | None) -> bool:
        """Return whether an axis has an entry for each row of some path."""
        if dim is not None and any(dim == rv.owner.op.spec.group_dim for rv in self.paths):
            return False
        paths = [rv for rv in self.paths if current_shape(rv) == (length,)]
        if dim is None or not paths:
            return bool(paths)
        inputs = [spec_and_inputs(rv)[1] for rv in paths]
        by_row = [
            *paths,
            *self.model.observed_RVs,
            *data_behind(v for i in inputs for v in (i.x, i.group)),
        ]
        return any(dim in self.model.named_vars_to_dims.get(v.name, ())[:1] for v in by_row)

    def _has_same_rows(self) -> TensorVariable:
        """Return whether the data behind every path's x and group are still the fitted ones."""
        inputs = [spec_and_inputs(rv)[1] for rv in self.paths]
        data = data_behind([v for given in inputs for v in (given.x, given.group)])
        return pt.all(
            [np.array(True), *(equals(self.present(shared), shared.get_value()) for shared in data)]
        )


def _is_generator(node: Variable) -> bool:
    return node.owner is None and isinstance(node.type, RandomType)


def _constant(like: Any, value: Any) -> Variable:
    if not isinstance(value, np.ndarray):  # a sparse matrix
        return like.type.constant_type(like.type, value)
    return with_dims_of(like, pt.constant(np.array(value, dtype=like.dtype), dtype=like.dtype))


def _rebuilt(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    return list(node.clone_with_new_inputs(list(inputs), strict=False).outputs)
