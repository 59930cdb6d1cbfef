"""Replicates of the observed rows, which are held out once a trace has leave-one-out densities."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_gaussmarkov._posterior.choose.query import Observation, ask
from pymc_gaussmarkov._posterior.condition.blocks import over_all_draws
from pymc_gaussmarkov._posterior.condition.draws import draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import PathDraws
from pymc_gaussmarkov._posterior.labelling import extended
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._posterior.read.trace import Trace

GROUP = "posterior_predictive"


def has_leave_one_out(trace: Trace, name: str, *, unmarked: str = "others") -> bool:
    """Return whether a trace has a log density for each row of a variable, given the others.

    One that does not say what it is given counts as ``unmarked``.
    """
    found = trace.recorded("log_likelihood", name)
    is_by_row = found is not None and bool(set(found.dims) - {"chain", "draw", *trace.dims})
    return found is not None and is_by_row and found.attrs.get("given", unmarked) == "others"


def draw_replicates(
    fitted: Fitted, given: str, random_seed: Any, progressbar: bool, offset: Any = None
) -> np.ndarray:
    """Return a noisy replicate of the rows for each draw, ``(*sample dims, rows)``."""
    query = ask(fitted, given=given, observation=Observation(offset), random_seed=random_seed)
    reader, arrays = draw_reader(query)
    predictor, options = PathDraws(query, reader), {"description": "Sampling ..."}
    return over_all_draws(predictor, fitted.trace, arrays, progressbar=progressbar, **options)[1]


def held_out_replicates(
    trace: Trace, name: str, groups: Mapping[str, xr.Dataset], draw: Callable[[], np.ndarray]
) -> dict[str, xr.Dataset]:
    """Return the groups that change when replicates that saw their own rows make way.

    Those move to ``predictions``, as ``<name>_fitted`` if that group has the name or the dim.
    ``draw`` gives the new ones.
    """
    predictions = groups.get("predictions", xr.Dataset())
    old = groups.get(GROUP, xr.Dataset()).get(name)
    if old is None or old.attrs.get("given") == "others":
        return {}
    moved, sample_dims = old.to_dataset(), trace.dims
    if name in predictions or old.dims[-1] in predictions.dims:
        renamed = (name, old.dims[-1])
        moved = moved.reset_coords(drop=True).rename({key: f"{key}_fitted" for key in renamed})
    values = draw()
    if old.shape != values.shape or old.dims[:-1] != sample_dims:
        raise ValueError(
            f"idata's {GROUP} has {name!r} for other draws or rows than the fit's, and ArviZ would "
            f"read it with the log likelihood; delete it, or pass extend_inferencedata=False"
        )
    new = old.copy(data=values).assign_attrs(given="others")
    return {
        GROUP: groups[GROUP].assign({name: new}),
        "predictions": extended(groups, "predictions", moved.assign_attrs(groups[GROUP].attrs)),
    }
