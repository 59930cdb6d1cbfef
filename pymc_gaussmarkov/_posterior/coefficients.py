"""``add_coefficients``, which puts effects that were integrated out into the posterior."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_gaussmarkov._distributions.random_variable import MarkovRV, spec_and_inputs
from pymc_gaussmarkov._inputs.terms import ALL_GROUPS
from pymc_gaussmarkov._posterior.choose.points import Targets
from pymc_gaussmarkov._posterior.choose.query import ask
from pymc_gaussmarkov._posterior.condition.blocks import over_all_draws
from pymc_gaussmarkov._posterior.condition.draws import draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import CoefficientDraws
from pymc_gaussmarkov._posterior.coordinates import labelled
from pymc_gaussmarkov._posterior.labelling import extended
from pymc_gaussmarkov._posterior.read.belonging import require_fitted_data
from pymc_gaussmarkov._posterior.read.density import evaluated
from pymc_gaussmarkov._posterior.read.fitted import Fitted, paired
from pymc_gaussmarkov._posterior.read.trace import Trace
from pymc_gaussmarkov._priors.hyperpriors import storable
from pymc_gaussmarkov._support.compat import set_groups
from pymc_gaussmarkov._support.graphs import is_known
from pymc_gaussmarkov._support.pymc_internals import require_model
from pymc_gaussmarkov._terms.terms import Term


class Coefficients(NamedTuple):
    """A ``Constant`` or a ``Regression`` that all of a variable's groups share."""

    key: str  # its name in the posterior
    rv: TensorVariable
    term: Term

    @property
    def name(self) -> str:
        return str(self.term.name)


def find_coefficients(model: pm.Model) -> list[Coefficients]:
    """Return the coefficients of the variables that the model fits, and that helpers can read."""
    found, likelihood = [], set(ancestors([*model.observed_RVs, *model.potentials]))
    for rv in model.basic_RVs:
        if not (isinstance(rv.owner.op, MarkovRV) and rv in likelihood and rv.ndim == 1):
            continue
        spec, inputs = spec_and_inputs(rv)
        for term in spec.process.terms if is_known(inputs.group) else ():
            is_constant = {slot.name for slot in term.slots} == {"sigma", "mu"} and not term.width
            is_constant &= term.space.is_static and not term.user_defined
            is_common = term.levels == ALL_GROUPS or not inputs.group.ndim
            is_named = term.name is not None and spec.process.names.count(term.name) == 1
            if is_named and is_common and (is_constant or term.root is not None):
                found.append(Coefficients(storable(f"{term.name}_coef"), rv, term))
    keys = [*model.named_vars, *(effect.key for effect in found)]
    return [
        effect._replace(key=f"{effect.rv.name}_{effect.key}")
        if keys.count(effect.key) > 1
        else effect
        for effect in found
    ]


def add_coefficients(
    idata: Any, *, model: pm.Model | None = None, random_seed: Any = None, progressbar: bool = True
) -> Any:
    """Add the coefficients that were integrated out to the posterior, as ``<term>_coef``.

    Those are the named :class:`Constant` and :class:`Regression` terms that all groups share. They
    are drawn jointly for each draw, so that ``az.summary`` and ``az.plot_forest`` show them as they
    would sampled ones. :func:`sample` calls this, and so it is needed only after other samplers.

    A ``log_prior`` group, whenever it is computed, has their prior too.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A trace, which is extended. Coefficients that it has already are drawn again.
    model, progressbar
        As for :func:`conditional_moments`.
    random_seed : int or Generator, optional
        The same seed gives the same draws.

    Returns
    -------
    DataTree or InferenceData
        ``idata``.
    """
    model, trace = require_model(model).root, Trace(idata)
    if not trace.groups:
        raise TypeError(
            "idata is only a set of draws, with no groups to extend; pass what pm.sample returned, "
            "or use gm.sample_conditional(component=...)"
        )
    found, posterior = find_coefficients(model), trace.draws
    for rv in dict.fromkeys(effect.rv for effect in found):
        require_fitted_data(trace, model, rv)
        wanted = [effect for effect in found if effect.rv is rv]
        posterior = posterior.drop_vars([effect.key for effect in wanted], errors="ignore")
        for effect, values in _draw(paired(trace, model, rv), wanted, random_seed, progressbar):
            posterior = posterior.assign({effect.key: _labelled(effect, values, trace, posterior)})
    changes = {"posterior": posterior}
    if "log_prior" in trace.groups:
        changes["log_prior"] = extended(
            trace.groups, "log_prior", log_priors(model, Trace(posterior))
        )
    set_groups(idata, changes)
    return idata


def _draw(
    fitted: Fitted, wanted: list[Coefficients], random_seed: Any, progressbar: bool
) -> Iterator[tuple[Coefficients, np.ndarray]]:
    """Yield joint draws of some terms, from a point for each coefficient that reads it alone."""
    ends = np.cumsum([effect.term.width or 1 for effect in wanted])
    picks, loadings = sparse.eye_array(ends[-1], format="csc"), {}
    for effect, end in zip(wanted, ends, strict=True):
        columns = picks[:, end - (effect.term.width or 1) : end]
        loadings[effect.name] = columns if effect.term.width else columns.toarray()[:, 0]
    last = fitted.rows.pick(np.full(ends[-1], fitted.rows.x.argmax()))
    points = Targets(last, {"coefficient": int(ends[-1])}, {}, are_rows=False)
    query = ask(
        fitted,
        points,
        component=list(loadings),
        loaded=True,
        loadings=loadings,
        demean=None,
        random_seed=random_seed,
    )
    (reader, arrays), description = draw_reader(query), "Drawing coefficients ..."
    (draws,) = over_all_draws(
        CoefficientDraws(query, reader),
        fitted.trace,
        arrays,
        description=description,
        progressbar=progressbar,
    )
    yield from zip(wanted, np.split(draws, ends[:-1], axis=-1), strict=True)


def _labelled(
    effect: Coefficients, values: np.ndarray, trace: Trace, posterior: xr.Dataset
) -> xr.DataArray:
    """Return draws along the term's dim, or along one of their own if that name is taken."""
    if not effect.term.width:
        return xr.DataArray(values[..., 0], dims=trace.dims)
    labels = labelled(dim := storable(effect.name), effect.rv.owner.op.spec.vectors[effect.name])
    if dim in {*posterior.variables, *posterior.dims} and not labels.equals(
        posterior[dim].variable
    ):
        labels = labelled(dim := f"{effect.key}_dim", labels.values)
    return xr.DataArray(values, {dim: labels}, (*trace.dims, dim))


def log_priors(model: pm.Model, trace: Trace) -> xr.Dataset:
    """Return the log prior density of each coefficient in a trace, given those before it."""
    result = {}
    for effect in (effect for effect in find_coefficients(model) if effect.key in trace.draws):
        term, parameters = effect.term, spec_and_inputs(effect.rv)[1].parameters
        places: Any = (
            (term.centre, term.root) if term.width else map(term.position_of, ("mu", "sigma"))
        )
        mean, root = evaluated(model, trace, [parameters[place] for place in places])
        draws = trace.draws[effect.key].transpose(*trace.dims, ...)
        errors = draws.values.reshape(trace.size, -1) - mean.reshape(trace.size, -1)
        if root.ndim < 3:
            scales = root.reshape(trace.size, -1)
        else:
            # A coefficient that is pinned, or is sampled, has no variance here.
            is_free = root.any(axis=(0, 2))
            lower = np.swapaxes(np.linalg.qr(root[:, is_free].mT, mode="r"), 1, 2)
            scales = np.zeros_like(errors)
            scales[:, is_free] = abs(lower.diagonal(axis1=1, axis2=2))
            errors[:, is_free] = (
                np.linalg.solve(lower, errors[:, is_free, None])[..., 0] * scales[:, is_free]
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            densities = -0.5 * (errors / scales) ** 2 - np.log(np.sqrt(2 * np.pi) * scales)
        result[effect.key] = draws.copy(
            data=np.where(scales > 0, densities, 0).reshape(draws.shape)
        )
    return xr.Dataset(result)
