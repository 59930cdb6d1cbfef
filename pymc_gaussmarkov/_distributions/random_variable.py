"""The random-variable Op behind both distributions, and what PyMC asks of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.type_other import NoneTypeT

from pymc_gaussmarkov import _compat
from pymc_gaussmarkov._distributions import density
from pymc_gaussmarkov._spec import Spec, Tensors


def batch_shape(size: Any) -> tuple[Any, ...]:
    return () if isinstance(size.type, NoneTypeT) else tuple(size)


class PathVariable(SymbolicRandomVariable):
    """An Op with the inputs ``rng, size, *tensors``, whose draws its class knows how to make."""

    spec: Any

    @classmethod
    def draw(
        cls, spec: Any, rng: Any, batch: tuple[Any, ...], inputs: Sequence[Any]
    ) -> tuple[Any, Any]:
        """The generator's next state, and the draw."""
        raise NotImplementedError

    @classmethod
    def rv_op(cls, spec: Any, *inputs: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        rng, size = _compat.new_rng(rng), normalize_size_param(size)
        # Stand-ins, because one variable may fill several inputs.
        inner = [value.type() for value in inputs]
        next_rng, value = cls.draw(spec, rng, batch_shape(size), inner)
        core = [
            "(" + ",".join(f"d{i}_{axis}" for axis in range(tensor.ndim)) + ")"
            for i, tensor in enumerate([*inputs, value[(0,) * len(batch_shape(size))]])
        ]
        signature = f"[rng],[size],{','.join(core[:-1])}->[rng],{core[-1]}"
        op = cls(
            inputs=[rng, size, *inner], outputs=[next_rng, value], extended_signature=signature
        )
        op.spec = spec
        return op(rng, size, *inputs)

    def rebuild_rv(self, *inputs: Any, **kwargs: Any) -> TensorVariable:
        return self.rv_op(self.spec, *inputs, **kwargs)

    def __eq__(self, other: object) -> bool:
        return bool(super().__eq__(other)) and self.spec is getattr(other, "spec", None)

    def __hash__(self) -> int:
        return hash(type(self))


@_compat.resize_dispatch.register(PathVariable)
def _resize(op: PathVariable, rv: Any, new_size: Any, expand: bool = False) -> TensorVariable:
    _, size, *inputs = rv.owner.inputs
    return op.rebuild_rv(*inputs, size=(*new_size, *(batch_shape(size) if expand else ())))


class MarkovRV(PathVariable):
    """The path, with or without noise."""

    ndim_supp: ClassVar = 1
    spec: Spec

    @classmethod
    def draw(
        cls, spec: Spec, rng: Any, batch: tuple[Any, ...], inputs: Sequence[Any]
    ) -> tuple[Any, Any]:
        tensors = Tensors.unpack(inputs)
        rows = tensors.x.type.shape[0] or tensors.x.shape[0]
        next_rng, white = _compat.standard_normal(rng, (*(2,) * spec.dense, *batch, rows))
        return next_rng, density.prior_draw(spec, tensors, white)

    def dist_params(self, node: Any) -> tuple[Any, ...]:
        """What ``str_repr`` shows: the process's parameters, then the noise and any offset."""
        tensors = Tensors.unpack(node.inputs[2:])
        return (
            *tensors.parameters,
            *[tensors.noise] * bool(self.spec.noise),
            *[tensors.offset] * tensors.has_offset,
        )


class GaussMarkovRV(MarkovRV):
    name = "GaussMarkov"
    _print_name = ("GaussMarkov", r"\operatorname{GaussMarkov}")


class NoisyGaussMarkovRV(MarkovRV):
    name = "NoisyGaussMarkov"
    _print_name = ("NoisyGaussMarkov", r"\operatorname{NoisyGaussMarkov}")


class Whitening(Transform):
    """Samples a path through its standardised innovations."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    def _filter(self, inputs: Sequence[Any]) -> density.Filter:
        return density.Filter(self.spec, Tensors.unpack(inputs[2:]))

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        rows = self._filter(inputs)
        return rows.rows_like(rows.run(value, "white")[0], value)

    def _colour(self, white: TensorVariable, inputs: Sequence[Any]) -> list[TensorVariable]:
        """Always the same outputs, so that one sweep serves all who ask."""
        rows = self._filter(inputs)
        y, *totals = rows.colour(white, "y", "log_jacobian", "check")
        return [rows.rows_like(y, white), *(density.totals_like(total, white) for total in totals)]

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self._colour(value, inputs)[0]

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self._colour(value, inputs)[1]

    def path_logp(self, white: TensorVariable, *inputs: Any) -> TensorVariable:
        """The path's log density, without the trip back that loses digits if the scale is small.

        An innovation that the path ignores, at a repeated x or a known start, stays N(0, 1).
        """
        _, log_jacobian, check = self._colour(white, inputs)
        return -0.5 * (white**2 + np.log(2 * np.pi)).sum(axis=-1) - log_jacobian + check


@_compat.logp_dispatch.register(MarkovRV)
def _logp(op: MarkovRV, values: Sequence[Any], *inputs: Any, **_: Any) -> TensorVariable:
    (value,) = values
    if (white := _compat.value_before_transform(value, Whitening)) is not None:
        return Whitening(op.spec).path_logp(white, *inputs)
    logp = density.log_density(op.spec, Tensors.unpack(inputs[2:]), value)
    batch = batch_shape(inputs[1])
    return pt.broadcast_to(logp, batch) if len(batch) > logp.ndim else logp


@_compat.support_point_dispatch.register(MarkovRV)
def _support_point(op: MarkovRV, rv: Any, rng: Any, size: Any, *inputs: Any) -> TensorVariable:
    mean = density.prior_mean(op.spec, Tensors.unpack(inputs))
    return pt.broadcast_to(mean, (*batch_shape(size), mean.shape[0])) if batch_shape(size) else mean


def find_variable(model: Any, wanted: Any, argument: str) -> TensorVariable:
    """The model's Gauss–Markov variable: the one given, the one so named, or the only one."""
    candidates = {rv.name: rv for rv in model.basic_RVs if isinstance(rv.owner.op, MarkovRV)}
    if not candidates:
        raise ValueError(
            "the model has no NoisyGaussMarkov or GaussMarkov variable; pass the fitted model"
        )
    if wanted is None and len(candidates) == 1:
        (wanted,) = candidates
    name = getattr(wanted, "name", wanted)
    rv = candidates.get(name, candidates.get(model.name_for(name) if name else None))
    if rv is None:
        raise ValueError(
            f"{argument} is {name!r}; pass one of the model's paths: {list(candidates)}"
        )
    if rv.ndim > 1:
        raise ValueError(
            f"{rv.name!r} has batch dims, and only one set of rows can be conditioned on; "
            "put the series in long format, with group="
        )
    return rv
