"""``NoisyGaussMarkov`` and ``GaussMarkov``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_dims, convert_shape
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._conditioning.independent import Independent
from pymc_gaussmarkov._conditioning.ports import Draws, Rows
from pymc_gaussmarkov._distributions.build import build, known_rows
from pymc_gaussmarkov._distributions.random_variable import (
    GaussMarkovRV,
    NoisyGaussMarkovRV,
    Whitening,
)
from pymc_gaussmarkov._graphs import current_shape, current_value, typical_values
from pymc_gaussmarkov._inputs.arrays import read_observed
from pymc_gaussmarkov._processes.base import Process
from pymc_gaussmarkov._spec import Spec, Tensors


class Prebuilt(Continuous):
    """Registers a variable whose inputs have been checked. Subclasses set ``rv_type``."""

    @classmethod
    def dist(cls, spec: Any, inputs: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([spec, *inputs], **kwargs)


def check_registration(name: str, dims: Any, core: dict[str, int | None]) -> None:
    """Catch what PyMC would notice only after changing the model. ``core`` has the last axes."""
    model = pm.modelcontext(None)
    if isinstance(name, str) and model.name_for(name) in (*model.named_vars, *model.coords):
        raise ValueError(
            f"name {name!r} is taken by a variable or dim of the model; choose another"
        )
    if dims is None:
        return
    dims = convert_dims(dims)
    if len(dims) < len(core):
        raise ValueError(
            f"dims is {dims}, but the variable needs one for each of: {', '.join(core)}"
        )
    for dim, (what, size) in zip(dims[-len(core) :], core.items(), strict=True):
        length = current_value(model.dim_lengths[dim]) if dim in model.dim_lengths else None
        if length is not None and size not in (None, length):
            raise ValueError(
                f"dims has {dim!r} of length {length}, but {what} has {size}; "
                "use a dim of that length"
            )


def _check_shape(tensors: Tensors, shape: Any) -> None:
    if shape is None:
        return
    last = convert_shape(shape)[-1]
    length, (rows,) = current_value(pt.as_tensor(last)), current_shape(tensors.x)
    if length is not None and rows not in (None, length):
        raise ValueError(f"shape ends in {length}, but x has {rows} rows; use size= for batch dims")


def _read_observed(observed: Any, kwargs: dict[str, Any]) -> TensorVariable | None:
    if kwargs.get("total_size") is not None:
        raise ValueError(
            "total_size needs independent rows, and a path's are not; pass all the data"
        )
    if observed is None:
        return None
    dims, shape = convert_dims(kwargs.get("dims")) or (), kwargs.get("shape")
    batched = kwargs.get("size") is not None or len(dims) > 1 or len(convert_shape(shape) or ()) > 1
    return read_observed(observed, batched=batched)


def _refuse_degenerate(spec: Spec, tensors: Tensors) -> None:
    """A sampler cannot move a centred path whose density is a spike in some direction."""
    if (known := known_rows(tensors)) is None:
        return
    x, group = (values[spec.order] for values in known)
    if len(ties := np.flatnonzero((np.diff(x) == 0) & (np.diff(group) == 0))):
        raise ValueError(
            f"x repeats {spec.axis.show(x[ties[0]])}, where a latent path has only one value; pass "
            "centered=False, or use `points, index = np.unique(x, return_inverse=True)`, build the "
            "path on `points`, and take `path[index]`"
        )
    if (values := typical_values(tensors.parameters, shift=0.0625)) is None:
        return
    zeros = np.zeros(1)
    draws = Draws([value[None] for value in values], np.zeros((1, len(x))), zeros, zeros)
    prior = Independent(spec.process, Rows(*known), draws, with_mean=False)
    if len(fixed := prior.determined_rows()):
        raise ValueError(
            f"the process fixes the path at x = {spec.axis.show(known[0][fixed[0]])} "
            f"(row {fixed[0]}), as a scale of zero does, so there is nothing to sample there; "
            "pass centered=False"
        )


class _Path(Prebuilt):
    def __new__(cls, name: str, spec: Spec, tensors: Tensors, **kwargs: Any) -> Any:
        check_registration(name, kwargs.get("dims"), {"x": current_shape(tensors.x)[0]})
        _check_shape(tensors, kwargs.get("shape"))
        unsized = kwargs.get("shape") is None and kwargs.get("size") is None
        if unsized and len(convert_dims(kwargs.get("dims")) or ()) == 1:
            kwargs["shape"] = tuple(tensors.x.shape)  # so the dim need not be declared
        return super().__new__(cls, name, spec, tensors.pack(), **kwargs)


class _Noisy(_Path):
    rv_type = NoisyGaussMarkovRV
    rv_op = NoisyGaussMarkovRV.rv_op


class _Latent(_Path):
    rv_type = GaussMarkovRV
    rv_op = GaussMarkovRV.rv_op


class NoisyGaussMarkov(Continuous):
    """y = f(x) + offset + ε, with the Gauss–Markov path f integrated out.

    Rows come in any order, and equal x are repeated measurements. The log density and its
    gradient take time and memory linear in the rows, unless ``noise_cov`` is given.

    Parameters
    ----------
    name : str
        The variable's name. ``.dist()`` takes the same arguments without it.
    process : Process
        The prior of f.
    x : array_like or tensor
        One number, date or duration per row.
    noise_sigma, noise_var : tensor_like
        The standard deviation or the variance of ε: a scalar or one per row, and possibly 0.
    noise_cov : tensor_like
        The covariance matrix of ε, for up to 5,000 rows. Give exactly one noise argument.
    offset : tensor_like, default 0
        A scalar or one value per row, such as ``X @ beta``.
    group : array_like or tensor, optional
        Each row's series. Integers are positions; strings and categoricals are labels.
    group_dim : str, optional
        The model's coordinate that lists the groups. Labels need it.
    time_unit : str or timedelta, default "D"
        The unit of x in the process's parameters, when x holds dates or durations.
    observed : array_like or tensor, optional
        y. Missing values are integrated out, not imputed.
    **kwargs
        ``dims``, ``size``, ``shape`` and the rest, as for any PyMC distribution.
    """

    rv_type = NoisyGaussMarkovRV

    def __new__(
        cls,
        name: str,
        process: Process,
        x: Any,
        *,
        noise_sigma: Any = None,
        noise_var: Any = None,
        noise_cov: Any = None,
        offset: Any = 0.0,
        group: Any = None,
        group_dim: str | None = None,
        time_unit: Any = "D",
        observed: Any = None,
        **kwargs: Any,
    ) -> Any:
        observed = _read_observed(observed, kwargs)
        noise = {"noise_sigma": noise_sigma, "noise_var": noise_var, "noise_cov": noise_cov}
        parts = build(process, x, noise, offset, group, group_dim, time_unit, observed)
        return _Noisy(name, *parts, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        process: Process,
        x: Any,
        *,
        noise_sigma: Any = None,
        noise_var: Any = None,
        noise_cov: Any = None,
        offset: Any = 0.0,
        group: Any = None,
        group_dim: str | None = None,
        time_unit: Any = "D",
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution as a tensor that belongs to no model."""
        noise = {"noise_sigma": noise_sigma, "noise_var": noise_var, "noise_cov": noise_cov}
        spec, tensors = build(process, x, noise, offset, group, group_dim, time_unit)
        _check_shape(tensors, kwargs.get("shape"))
        return _Noisy.dist(spec, tensors.pack(), **kwargs)


class GaussMarkov(Continuous):
    """The path f(x) itself, as a variable for any likelihood.

    Parameters
    ----------
    name : str
        The variable's name. ``.dist()`` takes the same arguments without it.
    process : Process
        The prior of f.
    x : array_like or tensor
        One number, date or duration per row. A repeated x needs ``centered=False``.
    group, group_dim, time_unit
        As for :class:`NoisyGaussMarkov`.
    centered : bool, default True
        If False, samplers move the standardised innovations, which suits weak data and smooth
        processes. The variable keeps its name and meaning.
    **kwargs
        ``dims``, ``size``, ``shape`` and the rest, as for any PyMC distribution.
    """

    rv_type = GaussMarkovRV

    def __new__(
        cls,
        name: str,
        process: Process,
        x: Any,
        *,
        group: Any = None,
        group_dim: str | None = None,
        time_unit: Any = "D",
        centered: bool = True,
        observed: Any = None,
        **kwargs: Any,
    ) -> Any:
        observed = _read_observed(observed, kwargs)
        spec, tensors = build(process, x, None, 0.0, group, group_dim, time_unit, observed)
        if observed is None and centered:
            _refuse_degenerate(spec, tensors)
        elif observed is None:
            if kwargs.keys() & {"transform", "default_transform"}:
                raise ValueError("centered=False is itself a transform; drop it or the other one")
            kwargs["default_transform"] = Whitening(spec)
        return _Latent(name, spec, tensors, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        process: Process,
        x: Any,
        *,
        group: Any = None,
        group_dim: str | None = None,
        time_unit: Any = "D",
        centered: bool = True,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution as a tensor that belongs to no model. ``centered`` has no effect."""
        spec, tensors = build(process, x, None, 0.0, group, group_dim, time_unit)
        _check_shape(tensors, kwargs.get("shape"))
        return _Latent.dist(spec, tensors.pack(), **kwargs)
