"""A smooth's partial residuals: its own fit at each row, plus what the whole model leaves there."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_gaussmarkov._posterior.choose.query import Observation, Query, ask
from pymc_gaussmarkov._posterior.condition.summary import summarise
from pymc_gaussmarkov._posterior.held_out.likelihood import read_likelihood
from pymc_gaussmarkov._posterior.plots.observed import Data
from pymc_gaussmarkov._terms.values import Rows

_DRAWS = 20  # whose mean is near enough for a dot


def partial_residuals(query: Query, component: Any, demean: bool | None, show: Any) -> Data | None:
    """Return them if they are to be shown, which for a latent path is only on request.

    Those of a latent path are working residuals: one Newton step of the row's log likelihood.
    """
    fitted, y = query.fitted, query.fitted.observed
    if not (y is not None and not fitted.is_prior if show is None else show):
        return None
    if fitted.inputs.loadings.keys() & query.component.names:
        return None  # the curve is a coefficient, which has another unit
    queries = [ask(fitted, component=component, demean=demean)]
    if y is None:
        likelihood = read_likelihood(fitted, show if isinstance(show, str) else None, "show_data")
        rows, left = likelihood.rows, likelihood.working_residuals()
        (smooth,) = summarise(queries, [], False, _DRAWS)
    else:
        whole = ask(fitted, observation=Observation(None, 0.0))
        smooth, fit = summarise([*queries, whole], [], False, _DRAWS)
        rows, left = np.arange(fitted.rows.size), y - fit.mean
    along = Rows(fitted.rows.along(query.component.axis), fitted.rows.group)
    return Data(along.pick(rows), smooth.mean[rows] + left, "partial residuals")
