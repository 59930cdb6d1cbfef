"""``NoisyGaussMarkov`` and ``GaussMarkov``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_dims, convert_shape
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.build import UserArguments, build
from pymc_gaussmarkov._distributions.random_variable import GaussMarkovRV, NoisyGaussMarkovRV
from pymc_gaussmarkov._distributions.transforms import Whitening
from pymc_gaussmarkov._distributions.validity.rows import refuse_degenerate
from pymc_gaussmarkov._inputs.arrays import read_observed
from pymc_gaussmarkov._inputs.groups import dim_length
from pymc_gaussmarkov._priors.hyperpriors import Hyperpriors
from pymc_gaussmarkov._processes.base import Process
from pymc_gaussmarkov._support.graphs import current_shape, current_value
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Inputs


class Prebuilt(Continuous):
    """A distribution whose inputs have already been checked. Subclasses set ``rv_type``."""

    @classmethod
    def dist(
        cls, spec: Any, inputs: Any, priors: Hyperpriors | None = None, **kwargs: Any
    ) -> TensorVariable:
        variable = super().dist([spec, *inputs], **kwargs)
        if priors is not None:  # only now, since all that can be refused has been
            priors.add_to(pm.modelcontext(None))
        return variable


def check_registration(name: str, dims: Any, core: dict[str, int | None]) -> None:
    """Raise for a name or dims that PyMC would refuse only after it had changed the model.

    ``core`` has the lengths of the variable's last axes.
    """
    model = pm.modelcontext(None)
    if isinstance(name, str) and model.name_for(name) in (*model.root.named_vars, *model.coords):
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
        length = dim_length(model, dim)
        if length is not None and size not in (None, length):
            raise ValueError(
                f"dims has {dim!r} of length {length}, but {what} has {size}; "
                "use a dim of that length"
            )


def _check_shape(inputs: Inputs, shape: Any) -> None:
    if shape is None:
        return
    last = convert_shape(shape)[-1]
    length, (rows,) = current_value(pt.as_tensor(last)), current_shape(inputs.x)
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


class _Path(Prebuilt):
    def __new__(
        cls, name: str, spec: Spec, inputs: Inputs, priors: Hyperpriors, **kwargs: Any
    ) -> Any:
        check_registration(name, kwargs.get("dims"), {"x": current_shape(inputs.x)[0]})
        _check_shape(inputs, kwargs.get("shape"))
        unsized = kwargs.get("shape") is None and kwargs.get("size") is None
        if unsized and len(convert_dims(kwargs.get("dims")) or ()) == 1:
            kwargs["shape"] = tuple(inputs.x.shape)  # so the dim need not be declared
        return super().__new__(cls, name, spec, inputs.flat(), priors, **kwargs)


class _Noisy(_Path):
    rv_type = NoisyGaussMarkovRV
    rv_op = NoisyGaussMarkovRV.rv_op


class _Latent(_Path):
    rv_type = GaussMarkovRV
    rv_op = GaussMarkovRV.rv_op


def add_variable(
    name: str, given: UserArguments, observed: Any, *, centered: bool = True, **kwargs: Any
) -> TensorVariable:
    """Add a noisy or a latent path to the model, after the hyperpriors for what it leaves out."""
    observed, priors = _read_observed(observed, kwargs), Hyperpriors(pm.modelcontext(None), name)
    spec, inputs = build(given, observed, priors, filtered=centered or observed is not None)
    if given.noise:
        return _Noisy(name, spec, inputs, priors, observed=observed, **kwargs)
    if observed is None and centered:
        refuse_degenerate(spec, inputs)
    elif observed is None:
        if kwargs.keys() & {"transform", "default_transform"}:
            raise ValueError("centered=False is itself a transform; drop it or the other one")
        kwargs["default_transform"] = Whitening(spec)
    return _Latent(name, spec, inputs, priors, observed=observed, **kwargs)


class NoisyGaussMarkov(Continuous):
    """y = f(x) + offset + ε, with the Gauss–Markov path f integrated out.

    Rows come in any order, and equal x are repeated measurements. The log density and its
    gradient take time and memory linear in the rows, unless ``noise_cov`` is given.

    The noise and the process's scales, lengths and start may be left out. Each then gets a prior
    that is scaled to ``observed``, and hyperpriors join the model as ``noise_sigma`` and
    ``<term>_<parameter>``. If no term then has a level, a wide constant called ``level`` is added.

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
        The covariance matrix of ε, for up to 5,000 rows. Give at most one noise argument.
        Without any, the noise is unknown, or is zero beside an :class:`ARIMA` or a :class:`VAR`.
    offset : tensor_like, default 0
        A scalar or one value per row, such as ``X @ beta``.
    loadings : dict, optional
        From a term's name to what multiplies it: a scalar or one value per row. With a covariate
        as its loading, a term is that covariate's coefficient. A :class:`Regression`, a
        :class:`VAR` or a :class:`LinearSDE` takes a matrix of rows × k, which may be sparse, or a
        column of labels for its indicators. Given one of those, any other term is k independent
        copies.
    axes : dict, optional
        From a term's name to an x of its own: one number or date per row. That makes an additive
        model. Each distinct value is an unknown of a regression, so some hundreds are enough.
    group : array_like or tensor, optional
        Each row's series. Strings and categoricals are labels. Integers are positions, unless
        they are valid only as labels.
    group_dim : str, optional
        The name of the groups' dim. If the model has that coordinate, it lists the groups.
    shared : str, list or dict, optional
        The names of terms that are one path for all groups. A dict maps each name to None, for
        all groups, or to a level for each group or each row, for one path per level.
    time_unit : str, timedelta or DateOffset, optional
        The unit of x in the process's parameters, when x holds dates or durations. ``"B"``, or a
        business-day offset with holidays, counts only business days. By default it is a day, unless
        the rows contradict that: then it is asked for. With ``axes``, a dict may give one for
        ``"x"`` and for each of their names.
    observed : array_like or tensor, optional
        y. Missing values are integrated out, not imputed, and their rows may lack other values.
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
        loadings: Mapping[str, Any] | None = None,
        axes: Mapping[str, Any] | None = None,
        group: Any = None,
        group_dim: str | None = None,
        shared: Any = None,
        time_unit: Any = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> Any:
        noise = {"noise_sigma": noise_sigma, "noise_var": noise_var, "noise_cov": noise_cov}
        given = UserArguments(
            process, x, group, group_dim, time_unit, shared, noise, offset, loadings, axes
        )
        return add_variable(name, given, observed, **kwargs)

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
        loadings: Mapping[str, Any] | None = None,
        axes: Mapping[str, Any] | None = None,
        group: Any = None,
        group_dim: str | None = None,
        shared: Any = None,
        time_unit: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the distribution as a tensor that belongs to no model."""
        noise = {"noise_sigma": noise_sigma, "noise_var": noise_var, "noise_cov": noise_cov}
        given = UserArguments(
            process, x, group, group_dim, time_unit, shared, noise, offset, loadings, axes
        )
        spec, inputs = build(given)
        _check_shape(inputs, kwargs.get("shape"))
        return _Noisy.dist(spec, inputs.flat(), **kwargs)


class GaussMarkov(Continuous):
    """The path f(x) itself, as a variable for any likelihood.

    What the process leaves out gets a prior that suits a log or a logit.

    Parameters
    ----------
    name : str
        The variable's name. ``.dist()`` takes the same arguments without it.
    process : Process
        The prior of f.
    x : array_like or tensor
        One number, date or duration per row. Rows that others determine, as at a repeated x, need
        ``centered=False``.
    loadings, axes, group, group_dim, shared, time_unit
        As for :class:`NoisyGaussMarkov`. With them, one variable holds a whole linear predictor.
    centered : bool, default True
        If False, samplers move standard normals that map to the path, and x may repeat. The
        variable keeps its name and meaning. :func:`reparametrize` does better than either.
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
        loadings: Mapping[str, Any] | None = None,
        axes: Mapping[str, Any] | None = None,
        group: Any = None,
        group_dim: str | None = None,
        shared: Any = None,
        time_unit: Any = None,
        centered: bool = True,
        observed: Any = None,
        **kwargs: Any,
    ) -> Any:
        given = UserArguments(
            process, x, group, group_dim, time_unit, shared, loadings=loadings, axes=axes
        )
        return add_variable(name, given, observed, centered=centered, **kwargs)

    @classmethod
    def dist(
        cls,
        process: Process,
        x: Any,
        *,
        loadings: Mapping[str, Any] | None = None,
        axes: Mapping[str, Any] | None = None,
        group: Any = None,
        group_dim: str | None = None,
        shared: Any = None,
        time_unit: Any = None,
        centered: bool = True,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the distribution as a tensor that belongs to no model.

        ``centered`` has no effect.
        """
        given = UserArguments(
            process, x, group, group_dim, time_unit, shared, loadings=loadings, axes=axes
        )
        spec, inputs = build(given, filtered=False)  # its draws need no filter, and its logp checks
        _check_shape(inputs, kwargs.get("shape"))
        return _Latent.dist(spec, inputs.flat(), **kwargs)
