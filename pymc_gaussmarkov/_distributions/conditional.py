"""``conditional``: the path at new points, as a variable of the model."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov import _compat
from pymc_gaussmarkov._conditioning.checks import check_parameters, count_groups
from pymc_gaussmarkov._conditioning.correlated import conditioner
from pymc_gaussmarkov._conditioning.ports import Draws, Rows
from pymc_gaussmarkov._distributions.build import check_process
from pymc_gaussmarkov._distributions.density import log_density
from pymc_gaussmarkov._distributions.distributions import Prebuilt, check_registration
from pymc_gaussmarkov._distributions.random_variable import PathVariable, batch_shape, find_variable
from pymc_gaussmarkov._graphs import current_shape, current_value, data_behind
from pymc_gaussmarkov._inputs.arrays import as_column, to_tensor
from pymc_gaussmarkov._inputs.groups import group_labels, read_group
from pymc_gaussmarkov._inputs.noise import require_length
from pymc_gaussmarkov._inputs.points import NUMBERS, read_points
from pymc_gaussmarkov._spec import Spec, Tensors, fingerprint


class _Inputs(NamedTuple):
    y: Any
    x: Any  # with group, of the conditional's own shape
    group: Any
    fitted: Tensors

    @classmethod
    def unpack(cls, inputs: Sequence[Any]) -> _Inputs:
        return cls(inputs[0], inputs[1], inputs[2], Tensors.unpack(inputs[3:]))


class _DrawGivenData(Op):
    """Takes floats whose bits are a seed, how many draws (0 for the mean), then ``_Inputs``."""

    __props__ = ("spec",)

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        spec, count = self.spec, int(inputs[1])
        rng = np.random.default_rng(np.array(inputs[0]).view(np.uint64))
        y, x, group, fitted = _Inputs.unpack([np.asarray(value) for value in inputs[2:]])
        rows = Rows(fitted.x, np.broadcast_to(fitted.group, fitted.x.shape))
        extended = rows.extended(x.ravel(), group.ravel())
        parameters = [value[None] for value in fitted.parameters]
        check_parameters(spec.process, spec.axis, parameters, x.ravel(), group.ravel())
        draws = Draws(
            parameters, y[None], spec.noise_variance(fitted.noise)[None], fitted.offset[None]
        )
        method = conditioner(spec.dense)
        needed = method.normals_needed(spec.process, rows, extended)
        normals = rng.standard_normal((count, needed)) if count else np.zeros((1, needed))
        terms = np.ones(len(spec.process.term_names))
        paths = method(spec.process, rows, draws).paths(extended, terms, normals)
        output_storage[0][0] = paths[:, 0, len(rows) :].copy()


# Draws are made once for each posterior sample, never inside a sampler's gradient.
_compat.run_in_python_under_numba(_DrawGivenData)


def _paths(
    spec: Spec, seed: Any, count: Any, batch: tuple[Any, ...], inputs: Sequence[Any]
) -> TensorVariable:
    flat: Any = _DrawGivenData(spec)(seed, count, *inputs)
    x = _Inputs.unpack(inputs).x
    return pt.specify_shape(flat.reshape((*batch, *x.shape)), (None,) * len(batch) + x.type.shape)


class ConditionalRV(PathVariable):
    name = "GaussMarkovConditional"
    _print_name = ("GaussMarkovConditional", r"\operatorname{GaussMarkovConditional}")

    @classmethod
    def draw(
        cls, spec: Spec, rng: Any, batch: tuple[Any, ...], inputs: Sequence[Any]
    ) -> tuple[Any, Any]:
        # PyMC advances a generator only through a random variable, so one seeds the draw.
        next_rng, seed = _compat.standard_normal(rng, (4,))
        return next_rng, _paths(spec, seed, pt.prod([1, *batch]), batch, inputs)

    def dist_params(self, node: Any) -> tuple[Any, ...]:
        inputs = _Inputs.unpack(node.inputs[2:])
        return (inputs.y, *inputs.fitted.parameters)


@_compat.support_point_dispatch.register(ConditionalRV)
def _support_point(op: ConditionalRV, rv: Any, rng: Any, size: Any, *inputs: Any) -> TensorVariable:
    mean = _paths(op.spec, np.zeros(4), 0, (), inputs)
    return pt.broadcast_to(mean, (*batch_shape(size), *mean.shape))


def _with_points(spec: Spec, fitted: Tensors, x: Any, group: Any) -> Tensors:
    """The fitted rows, and then the new points as rows without noise or offset."""

    def extend(old: Any, new: Any) -> TensorVariable:
        return pt.concatenate([pt.broadcast_to(old, fitted.x.shape), new])

    if spec.dense:
        n = fitted.x.shape[0]
        noise = pt.zeros((n + x.size, n + x.size))[:n, :n].set(fitted.noise)
    else:
        noise = extend(fitted.noise, pt.zeros_like(x))
    return Tensors(
        fitted.parameters,
        extend(fitted.x, x),
        extend(fitted.group, group),
        noise,
        extend(fitted.offset, pt.zeros_like(x)),
    )


@_compat.logp_dispatch.register(ConditionalRV)
def _logp(
    op: ConditionalRV, values: Sequence[Any], rng: Any, size: Any, *inputs: Any, **_: Any
) -> TensorVariable:
    """log p(y, f) − log p(y)."""
    spec, (y, x, group, fitted) = op.spec, _Inputs.unpack(inputs)
    batch = tuple(values[0].shape)[: -x.ndim]
    f, x = values[0].reshape((*batch, x.size)), x.ravel()
    both = _with_points(spec, fitted, x, group.ravel())
    joined = pt.concatenate([pt.broadcast_to(y, (*batch, y.shape[0])), f], axis=-1)
    joint, marginal = log_density(spec, both, joined), log_density(spec, fitted, y)
    return pt.switch(pt.isinf(marginal), -np.inf, joint - marginal)


class _Conditional(Prebuilt):
    rv_type = ConditionalRV
    rv_op = ConditionalRV.rv_op


def _while_data_stands(
    y: TensorVariable, spec: Spec, fitted: Tensors, model: Any
) -> TensorVariable:
    """y, with a check that raises once the ``pm.Data`` behind the fitted rows is replaced."""
    for shared in data_behind([y, *fitted.pack()], blockers=model.basic_RVs):
        value = shared.get_value()
        if spec.data.get(shared.name, fingerprint(value)) != fingerprint(value):
            warnings.warn(
                f"pm.Data {shared.name!r} has changed since the variable was built, and "
                "gm.conditional conditions on its present values; they must be the fitted ones",
                UserWarning,
                stacklevel=3,
            )
        guard = CheckAndRaise(
            ValueError,
            f"pm.Data {shared.name!r} was replaced after gm.conditional, which conditions on it; "
            "restore it, and give the new points a pm.Data of their own",
        )
        # The padding makes the shapes agree, so that it is this check that fails.
        padded = pt.concatenate([shared.ravel(), value.ravel()])[: value.size]
        y = guard(y, pt.eq(shared.size, value.size) & pt.all(pt.eq(padded, value.ravel())))
    return y


def conditional(
    name: str, variable: TensorVariable | str, x: Any, *, group: Any = None, dims: Any = None
) -> TensorVariable:
    """Add f at new points, given ``variable``, to the model, as ``gp.conditional`` does.

    Add it after sampling, and draw it with ``pm.sample_posterior_predictive(var_names=[name])``.
    Other variables of the model can be derived from it.

    Parameters
    ----------
    name : str
        The new variable's name.
    variable : tensor or str
        A ``NoisyGaussMarkov`` or ``GaussMarkov`` variable of the model, or its name.
    x : array_like or tensor
        The new points. In a panel they are crossed with every group, giving the shape
        ``(groups, points)``.
    group : array_like or tensor, optional
        Pairs a group with each point instead.
    dims : str or tuple of str, optional
        The new variable's dims.
    """
    model = pm.modelcontext(None)
    rv = find_variable(model, variable, "variable")
    spec, fitted = rv.owner.op.spec, Tensors.unpack(rv.owner.inputs[2:])
    if isinstance(x, Variable):
        spec.axis.require(NUMBERS, "x")
    else:
        x = spec.axis.to_numbers(read_points(x, "x"), "x")
    x = as_column(to_tensor(x, "x"), "x")
    core = {"x": current_shape(x)[0]}

    labels = group_labels(model, spec.group_dim)
    count = count_groups(spec.process, fitted.parameters, labels, current_value(fitted.group))
    if group is not None:
        if not fitted.group.ndim:
            raise ValueError(f"group was given, but {rv.name!r} is a single series; leave it out")
        group = read_group(group, labels or range(count or 0))
        if current_shape(group) == (1,):
            group = pt.broadcast_to(group[0], x.shape)
        require_length(group, "group", core["x"])
    elif fitted.group.ndim:
        x, group = pt.broadcast_arrays(x[None], pt.arange(count, dtype="int64")[:, None])
        core = {"group": count, **core}
    else:
        group = pt.zeros_like(x, dtype="int64")
    check_process(spec, _with_points(spec, fitted, x.ravel(), group.ravel()))
    check_registration(name, dims, core)

    y = model.rvs_to_values[rv] if rv in model.observed_RVs else rv
    y = _while_data_stands(y, spec, fitted, model)
    return _Conditional(name, spec, [y, x, group, *fitted.pack()], dims=dims, shape=tuple(x.shape))
