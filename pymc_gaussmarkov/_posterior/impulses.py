"""``impulse_response``: how coupled series answer a shock to one of them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_gaussmarkov._inputs.arrays import as_column, refuse_rows, to_floats
from pymc_gaussmarkov._inputs.durations import DURATION_TYPES
from pymc_gaussmarkov._kernels.steps import lies_on_step
from pymc_gaussmarkov._posterior.choose.points import Targets
from pymc_gaussmarkov._posterior.coordinates import labelled
from pymc_gaussmarkov._posterior.labelling import as_dataset
from pymc_gaussmarkov._posterior.read.density import evaluated
from pymc_gaussmarkov._posterior.read.fitted import Fitted, read_fitted
from pymc_gaussmarkov._terms.terms import Term


def impulse_response(
    idata: Any,
    x: Any,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    orthogonal: bool = True,
    component: str | None = None,
) -> xr.Dataset:
    """How each series of a :class:`VAR` or a :class:`LinearSDE` answers a shock, for every draw.

    Parameters
    ----------
    idata, model, var_name
        As for :func:`conditional_moments`.
    x : array_like
        How long after the shock, in units of x (``time_unit`` for dates), such as ``range(13)``.
        For a VAR these are whole steps.
    orthogonal : bool, default True
        A shock is a column of the covariance's lower Cholesky factor: one standard deviation, which
        at x = 0 moves its own series and only those after it. So the result depends on **the order
        of the series**, which is that of the term's coordinate or categories, or else sorted.
        With False, a shock adds 1 to its own series alone.
    component : str, optional
        Which term, if the process has several.

    Returns
    -------
    Dataset
        ``response`` over ``(chain, draw, [group_dim], x, <term>, impulse)``. The term's dim is the
        series that answers. There is a dim of groups if the matrices have one.
    """
    fitted = read_fitted(idata, model, var_name)
    term = _coupled_term(fitted, component)
    coupled, name, delays = term.tabled, str(term.name), _delays(x, term)
    assert coupled is not None
    paths = _paths(fitted, term) if any(coupled.by_group[: 1 + bool(orthogonal)]) else {}
    series = fitted.spec.vectors[name]
    labels = {**paths, "x": delays, name: series, "impulse": series}
    if len({*labels, *fitted.trace.dims}) < 3 + len(paths) + len(fitted.trace.dims):
        raise ValueError(
            f"the term {name!r} or the groups have the name of another dim; rename one"
        )

    values = evaluated(fitted.model, fitted.trace, term.kernel_values(fitted.inputs.parameters))
    responses = np.empty((fitted.trace.size, *map(len, labels.values())))
    for i, draw in enumerate(zip(*values, strict=True)):
        found = coupled.impulse_responses(draw, delays, orthogonal=bool(orthogonal))
        responses[i] = found if paths else found[0]
    if np.isnan(responses).any():
        raise ValueError(
            f"the matrices of {name!r} are not valid in one of the draws, or their response "
            "overflows; check that the draws come from this model"
        )
    sizes = {dim: len(of_dim) for dim, of_dim in labels.items()}
    coords = {dim: labelled(dim, of_dim) for dim, of_dim in labels.items()}
    targets = Targets(fitted.rows, sizes, coords, are_rows=False)
    return as_dataset(fitted, targets, {"response": responses})


def _coupled_term(fitted: Fitted, component: str | None) -> Term:
    terms = {term.name: term for term in fitted.spec.process.terms if term.has_series}
    if not terms:
        raise ValueError(
            f"{fitted.name!r} has no VAR or LinearSDE, and so no series that answer each other; "
            "pass var_name= for a variable that has one"
        )
    if component not in terms and (component is not None or len(terms) > 1):
        raise ValueError(f"component is {component!r}; pass one of {list(terms)}")
    return terms.get(component) or next(iter(terms.values()))


def _delays(x: Any, term: Term) -> np.ndarray:
    given = np.atleast_1d(x)
    if given.dtype.kind in "mM" or any(isinstance(value, DURATION_TYPES) for value in given.flat):
        raise ValueError(
            "x holds dates or durations; pass how long after the shock as numbers, in the "
            "variable's time_unit"
        )
    delays = as_column(to_floats(given, "x"), "x")
    is_outside = ~(np.isfinite(delays) & (delays >= 0))
    refuse_rows(is_outside, delays, "x", "negative or not finite", "pass times after the shock")
    if term.clock:
        step = term.clock.step
        is_whole = lies_on_step(delays, 0, step, np.round(delays / step))
        fix = f"pass multiples of {step:g}"
        refuse_rows(~is_whole, delays, "x", f"between the steps of {term.label}", fix)
    return given.ravel() if given.dtype.kind in "iu" else delays


def _paths(fitted: Fitted, term: Term) -> dict[str, Any]:
    """Return the dim and the labels of the term's paths: the groups, or else its levels."""
    if term.levels is None and fitted.panel is not None:
        return {fitted.panel.dim: fitted.panel.labels}
    labels = getattr(term.levels, "labels", ())
    return {f"{term.name}_level": labels} if len(labels) else {}
