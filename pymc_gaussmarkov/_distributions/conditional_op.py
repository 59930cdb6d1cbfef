"""The random-variable Op behind ``conditional``."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions import held
from pymc_gaussmarkov._distributions.random_variable import PathVariable, batch_shape
from pymc_gaussmarkov._distributions.validity.parameters import check_parameters
from pymc_gaussmarkov._distributions.validity.steps import require_whole_steps
from pymc_gaussmarkov._methods import DrawSystem, Readout, as_draws, log_density
from pymc_gaussmarkov._support import compat
from pymc_gaussmarkov._support.graphs import current_shape
from pymc_gaussmarkov._support.pymc_internals import (
    logp_dispatch,
    run_in_python_under_numba,
    support_point_dispatch,
)
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Inputs, Level, Rows


class ConditionalInputs(NamedTuple):
    y: TensorVariable
    x: TensorVariable  # with group and each loading, of the conditional's own shape
    group: TensorVariable
    loadings: dict[str, Any]
    axes: dict[str, Any]
    fitted: Inputs

    def flat(self) -> list[TensorVariable]:
        return [
            self.y,
            self.x,
            self.group,
            *self.loadings.values(),
            *self.axes.values(),
            *self.fitted.flat(),
        ]

    def with_points(self, spec: Spec) -> Inputs:
        """Return the fitted rows followed by the new points, which get no noise and no offset."""
        fitted, x = self.fitted, self.x.ravel()

        def extend(old: TensorVariable | float, new: TensorVariable | float) -> TensorVariable:
            pieces = pt.broadcast_to(old, fitted.x.shape), pt.broadcast_to(new, self.x.shape)
            return pt.concatenate([piece.ravel() for piece in pieces])

        def loading(name: str) -> TensorVariable:
            old, new = fitted.loadings.get(name, 1.0), self.loadings.get(name, 1.0)
            if name not in spec.vectors:
                return extend(old, new)
            count = len(spec.vectors[name])
            if spec.vectors[name].is_packed:  # whose rows may have any number of entries
                new = self.loadings.get(name, pt.zeros(2))
                widths = [current_shape(loading)[-1] or 0 for loading in (old, new)]
                count = max(widths)
                old, new = (
                    pt.zeros((*tuple(loading.shape)[:-1], count))[..., :width].set(loading)
                    for loading, width in zip((old, new), widths, strict=True)
                )
            new = pt.broadcast_to(new, (*self.x.shape, count))
            return pt.concatenate([old, new.reshape((x.size, count))])

        if spec.correlated:
            n = fitted.x.shape[0]
            noise = pt.zeros((n + x.size, n + x.size))[:n, :n].set(fitted.noise)
        else:
            noise = extend(fitted.noise, 0.0)
        names = {*fitted.loadings, *self.loadings}
        return fitted.but(
            x=extend(fitted.x, self.x),
            group=extend(fitted.group, self.group),
            noise=noise,
            offset=extend(fitted.offset, 0.0),
            loadings={name: loading(name) for name in names},
            axes={name: extend(fitted.axes[name], new) for name, new in self.axes.items()},
        )


@dataclass(frozen=True, eq=False)
class ConditionalSpec:
    fitted: Spec
    terms: np.ndarray
    derivative: bool
    loaded: tuple[str, ...]
    is_coefficients: bool
    means: Mapping[str, float] = field(default_factory=dict)
    level: Level | None = None
    _last: dict[Any, Any] = field(default_factory=dict)  # the rows seldom differ between draws

    def inputs(self, values: Iterable[TensorVariable]) -> ConditionalInputs:
        y, x, group = islice(rest := iter(values), 3)
        loadings, axes = (
            {k: next(rest) for k in names} for names in (self.loaded, self.fitted.axes)
        )
        return ConditionalInputs(y, x, group, loadings, axes, self.fitted.inputs(rest))

    def draw(
        self, values: Sequence[np.ndarray], rng: np.random.Generator, count: int
    ) -> np.ndarray:
        """Return ``count`` paths at the points, for one draw of the inputs.

        A count of 0 gives the mean.
        """
        spec, (y, x, group, loadings, axes, fitted) = (
            self.fitted,
            self.inputs(map(np.array, values)),
        )
        rows = Rows(fitted.x, np.broadcast_to(fitted.group, fitted.x.shape).copy(), fitted.axes)
        new = Rows(x.ravel(), group.ravel(), {name: v.ravel() for name, v in axes.items()})
        if (method := self._last.get(key := (rows.key, new.key))) is None:
            require_whole_steps(spec, rows.extended(new))
            system = DrawSystem(spec, rows, new, stored=True)
            method = system.conditioner(plain=not (loadings or self.derivative), means=self.means)
            self._last.clear()
            self._last[key] = method
        draws = as_draws(spec, fitted.map(lambda value: value[None]), y[None], stored=True)
        check_parameters(spec, draws.inputs.parameters, new)
        flat = {
            name: values.reshape(1, x.size, *values.shape[x.ndim :])
            for name, values in loadings.items()
        }
        readout = Readout(self.terms, flat, self.derivative, self.means, self.level)
        if not count:
            return method.mean(draws, readout)
        return method.paths(draws, [readout], rng.standard_normal((count, method.normals)))[0]


class _DrawGivenData(Op):
    """Draws paths through the data.

    Its inputs are floats whose bits are a seed, the number of draws (0 for the mean), and then the
    conditional's own.
    """

    __props__ = ("spec",)

    def __init__(self, spec: Any) -> None:
        self.spec = spec

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dmatrix()])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], output_storage: list[list]
    ) -> None:
        seed, count, *values = inputs
        rng = np.random.default_rng(np.array(seed).view(np.uint64))
        output_storage[0][0] = np.ascontiguousarray(self.spec.draw(values, rng, int(count)))


# Draws are made once for each posterior sample, never inside a sampler's gradient.
run_in_python_under_numba(_DrawGivenData)


def _paths(
    spec: Any,
    seed: TensorVariable,
    count: TensorVariable | int,
    batch: tuple[Any, ...],
    inputs: Sequence[TensorVariable],
) -> TensorVariable:
    flat: Any = _DrawGivenData(spec)(seed, count, *inputs)
    x = spec.inputs(inputs).x
    return pt.specify_shape(flat.reshape((*batch, *x.shape)), (None,) * len(batch) + x.type.shape)


class DrawnGivenData(PathVariable):
    """A variable whose spec draws it in NumPy, as :class:`ConditionalSpec` does."""

    @classmethod
    def draw(
        cls,
        spec: Any,
        rng: Variable,
        batch: tuple[Any, ...],
        inputs: Sequence[TensorVariable],
    ) -> tuple[TensorVariable, TensorVariable]:
        # PyMC advances a generator only through a random variable, so one seeds the draw.
        next_rng, seed = compat.standard_normal(rng, (4,))
        return next_rng, _paths(spec, seed, pt.prod([1, *batch]), batch, inputs)


class ConditionalRV(DrawnGivenData):
    name = "GaussMarkovConditional"
    _print_name = ("GaussMarkovConditional", r"\operatorname{GaussMarkovConditional}")
    spec: ConditionalSpec

    def update(self, node: Apply) -> dict[Any, Any]:
        """Bring the conditional up to date.

        PyMC calls this whenever it compiles a function to draw it.
        """
        held.refresh(node.default_output())
        held.require_current(node.default_output())
        return super().update(node)

    def dist_params(self, node: Apply) -> tuple[TensorVariable, ...]:
        inputs = self.spec.inputs(held.release(node.inputs[2:]))
        return (inputs.y, *inputs.fitted.parameters)


@support_point_dispatch.register(ConditionalRV)
def _support_point(
    op: ConditionalRV,
    rv: TensorVariable,
    rng: Variable,
    size: TensorVariable,
    *inputs: TensorVariable,
) -> TensorVariable:
    held.refresh(rv)
    mean = _paths(op.spec, np.zeros(4), 0, (), held.as_last_set(inputs))
    return pt.broadcast_to(mean, (*batch_shape(size), *mean.shape))


@logp_dispatch.register(ConditionalRV)
def _logp(
    op: ConditionalRV,
    values: Sequence[TensorVariable],
    rng: Variable,
    size: TensorVariable,
    *inputs: TensorVariable,
    **_: Any,
) -> TensorVariable:
    """Return the conditional's log density, log p(y, f) − log p(y)."""
    if op.spec.derivative or op.spec.is_coefficients or op.spec.means or not op.spec.terms.all():
        raise NotImplementedError(
            "gm.conditional has no logp with component= or derivative=; add it after sampling"
        )
    spec, given = op.spec.fitted, op.spec.inputs(held.for_density(inputs))
    batch, both = tuple(values[0].shape)[: -given.x.ndim], given.with_points(spec)
    y, f = given.y, values[0].reshape((*batch, given.x.size))
    joined = pt.concatenate([pt.broadcast_to(y, (*batch, y.shape[0])), f], axis=-1)
    process = replace(spec.process, loaded=frozenset(both.loadings))
    joint = log_density(replace(spec, process=process, noisy=False, separable=False), both, joined)
    marginal = log_density(spec, given.fitted, y)
    return pt.switch(pt.isinf(marginal), -np.inf, joint - marginal)
