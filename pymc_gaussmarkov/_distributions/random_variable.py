"""The random-variable Op behind both distributions, and what PyMC asks of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.type_other import NoneTypeT

from pymc_gaussmarkov._distributions.observable import observable_like
from pymc_gaussmarkov._distributions.transforms import Whitening, as_start
from pymc_gaussmarkov._inputs.lacking import LACKING, require_missing
from pymc_gaussmarkov._methods import TooLargeError, log_density, prior_draw, prior_mean
from pymc_gaussmarkov._processes.base import show
from pymc_gaussmarkov._support.graphs import current_shape, current_value, is_zero
from pymc_gaussmarkov._support.pymc_internals import (
    logp_dispatch,
    new_rng,
    resize_dispatch,
    support_point_dispatch,
    value_before_transform,
)
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Inputs


def batch_shape(size: TensorVariable) -> tuple[TensorVariable, ...]:
    return () if isinstance(size.type, NoneTypeT) else tuple(size)


class PathVariable(SymbolicRandomVariable):
    """An Op with the inputs ``rng, size, *tensors``, whose draws its class knows how to make."""

    spec: Any

    @classmethod
    def draw(
        cls, spec: Any, rng: Variable, batch: tuple[Any, ...], inputs: Sequence[TensorVariable]
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return the generator's next state, and a draw."""
        raise NotImplementedError

    @classmethod
    def rv_op(
        cls, spec: Any, *inputs: TensorVariable, size: TensorVariable = None, rng: Variable = None
    ) -> TensorVariable:
        rng, size = new_rng(rng), normalize_size_param(size)
        if not batch_shape(size):
            size = pt.constant([], dtype="int64")  # model.debug() cannot evaluate a size of None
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

    def rebuild_rv(self, *inputs: TensorVariable, **kwargs: Any) -> TensorVariable:
        return self.rv_op(self.spec, *inputs, **kwargs)

    def __eq__(self, other: object) -> bool:
        return bool(super().__eq__(other)) and self.spec is getattr(other, "spec", None)

    def __hash__(self) -> int:
        return hash(type(self))


@resize_dispatch.register(PathVariable)
def _resize(
    op: PathVariable, rv: TensorVariable, new_size: Any, expand: bool = False
) -> TensorVariable:
    _, size, *inputs = rv.owner.inputs
    return op.rebuild_rv(*inputs, size=(*new_size, *(batch_shape(size) if expand else ())))


class MarkovRV(PathVariable):
    """The random variable of a Gauss–Markov path, with or without noise."""

    ndim_supp: ClassVar = 1
    spec: Spec

    @classmethod
    def rv_op(
        cls, spec: Any, *inputs: TensorVariable, size: TensorVariable = None, rng: Variable = None
    ) -> TensorVariable:
        if spec.columns and (batch := batch_shape(normalize_size_param(size))):
            _refuse_square(spec, spec.inputs(inputs), current_value(batch[-1]))
        return super().rv_op(spec, *inputs, size=size, rng=rng)

    @classmethod
    def draw(
        cls, spec: Spec, rng: Variable, batch: tuple[Any, ...], inputs: Sequence[TensorVariable]
    ) -> tuple[TensorVariable, TensorVariable]:
        return prior_draw(spec, spec.inputs(inputs), rng, batch)

    def make_node(self, *inputs: TensorVariable) -> Apply:
        node = super().make_node(*inputs)
        next_rng, value = node.outputs
        return Apply(node.op, node.inputs, [next_rng.type(), observable_like(value)])

    def dist_params(self, node: Apply) -> tuple[TensorVariable, ...]:
        """Return what a printed model shows: the process, the noise and the offset."""
        inputs = self.spec.inputs(node.inputs[2:])
        texts = [self.spec.shown]
        if self.spec.noise:
            texts.append(f"{self.spec.noise}={show(inputs.noise)}")
        if not is_zero(inputs.offset):
            texts.append(f"offset={show(inputs.offset)}")
        return tuple(pt.random.normal(name=text) for text in texts)  # whose names PyMC prints


def spec_and_inputs(rv: TensorVariable) -> tuple[Spec, Inputs]:
    spec = rv.owner.op.spec
    return spec, spec.inputs(rv.owner.inputs[2:])


def _refuse_square(spec: Spec, inputs: Inputs, series: Any) -> None:
    """Raise if a column could hold a value for each row, or one for each series of the batch."""
    (rows,) = current_shape(inputs.x)
    if spec.columns and rows != 1 and (series is None or rows in (None, series)):
        raise ValueError(
            f"{spec.columns[0]} is a column, and there may be as many series in the batch as rows, "
            "so it could be meant for either; pass a vector for one value per row, or put the "
            "series in long format, with group=, for one value per series"
        )


class GaussMarkovRV(MarkovRV):
    name = "GaussMarkov"
    _print_name = ("GaussMarkov", r"\operatorname{GaussMarkov}")


class NoisyGaussMarkovRV(MarkovRV):
    name = "NoisyGaussMarkov"
    _print_name = ("NoisyGaussMarkov", r"\operatorname{NoisyGaussMarkov}")


@logp_dispatch.register(MarkovRV)
def _logp(
    op: MarkovRV, values: Sequence[TensorVariable], *inputs: TensorVariable, **_: Any
) -> TensorVariable:
    (value,) = values
    if (white := value_before_transform(value, Whitening)) is not None:
        return white.tag.transform.path_logp(white, *inputs)
    spec, named = op.spec, op.spec.inputs(inputs[2:])
    if value.ndim > 1:
        _refuse_square(spec, named, current_shape(value)[-2] if spec.columns else None)
    try:
        logp = log_density(spec, named, value)
    except TooLargeError as error:
        if spec.noise is not None:
            raise
        # PyMC builds a latent path's own density even where only its likelihood is asked for.
        # As a factor, the refusal is in every gradient too.
        total = value.sum(axis=-1) + sum(given.sum() for given in named.flat())
        refusal = CheckAndRaise(ValueError, str(error))
        logp = total * refusal(pt.constant(np.nan), pt.all(0 * total > 0))
    if (lacking := spec.rows_lacking()) is not None:
        known = current_value(value)
        if known is None:
            logp = CheckAndRaise(ValueError, LACKING)(logp, pt.all(pt.isnan(value) | ~lacking))
        else:
            require_missing(lacking, known)
    batch = batch_shape(inputs[1])
    return logp + pt.zeros(batch) if batch else logp


@support_point_dispatch.register(MarkovRV)
def _support_point(
    op: MarkovRV, rv: TensorVariable, rng: Variable, size: TensorVariable, *inputs: TensorVariable
) -> TensorVariable:
    mean = prior_mean(op.spec, op.spec.inputs(inputs))
    batch = batch_shape(size)
    return as_start(pt.broadcast_to(mean, (*batch, mean.shape[0])) if batch else mean)


def find_variable(model: Model, wanted: Any, argument: str) -> TensorVariable:
    """Return the Gauss–Markov variable: the one given, the one so named, or the only one.

    A nested model's own come first, and then those of the whole model.
    """
    nested, every = (
        {rv.name: rv for rv in scope.basic_RVs if isinstance(rv.owner.op, MarkovRV)}
        for scope in (model, model.root)
    )
    if not every:
        raise ValueError(
            "the model has no NoisyGaussMarkov or GaussMarkov variable; pass the fitted model"
        )
    name = getattr(wanted, "name", wanted)
    if name is None:
        found = list(nested or every)
    elif not isinstance(name, str):
        raise TypeError(
            f"{argument} is a {type(wanted).__name__}; pass one of the model's paths: {list(every)}"
        )
    else:
        exact = [full for full in (model.name_for(name), name) if full in every]
        if name is not wanted:  # a variable has its full name
            exact.reverse()
        found = exact[:1] or [full for full in every if full.endswith(f"::{name}")]
    if len(found) != 1:
        raise ValueError(f"{argument} is {name!r}; pass one of the model's paths: {list(every)}")
    if (rv := every[found[0]]).ndim > 1:
        raise ValueError(
            f"{rv.name!r} has batch dims, and only one set of rows can be conditioned on; "
            "put the series in long format, with group="
        )
    return rv
