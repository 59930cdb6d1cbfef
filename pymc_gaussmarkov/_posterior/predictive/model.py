"""``predictive_model``: forecasts by ``pm.set_data`` and ``pm.sample_posterior_predictive``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.random_variable import (
    MarkovRV,
    find_variable,
    spec_and_inputs,
)
from pymc_gaussmarkov._inputs.groups import dim_length
from pymc_gaussmarkov._posterior.predictive.copies import Copies
from pymc_gaussmarkov._posterior.predictive.labels import Coordinates
from pymc_gaussmarkov._posterior.predictive.observed import with_gaps
from pymc_gaussmarkov._posterior.read.belonging import changed_data, require_fitted_data
from pymc_gaussmarkov._posterior.read.trace import Trace
from pymc_gaussmarkov._support.graphs import current_shape
from pymc_gaussmarkov._support.pymc_internals import require_model


class PredictiveModel(pm.Model):
    """A model whose ``set_data`` also takes the labels of dims that the data do not have.

    The groups' dim is seldom one of those, and PyMC would ignore its labels in silence.
    """

    def set_data(self, name: str, values: Any, coords: Mapping[str, Any] | None = None) -> None:
        inputs = (value for rv in self.basic_RVs for value in rv.owner.inputs)
        has_gaps = np.ma.is_masked(values) or np.any(pd.isna(np.asarray(values)))
        if has_gaps and self[name] in ancestors(inputs):
            raise ValueError(
                f"{name!r} has missing values; give one for each row, or drop those rows"
            )
        super().set_data(name, values, coords)
        for dim, labels in (coords or {}).items():
            if dim not in self.coords:
                raise ValueError(f"coords has {dim!r}; pass some of the dims {list(self.coords)}")
            is_free = isinstance(self.dim_lengths[dim], SharedVariable)
            if is_free and dim not in self.named_vars_to_dims.get(name, ()):
                self.set_dim(dim, len(labels), labels)

    def keep(self, variable: TensorVariable, name: str, dims: Any, kind: list[Any]) -> None:
        """List a variable as one of this kind, under this name."""
        variable.name = name
        kind.append(variable)
        self.add_named_variable(variable, dims)

    def keep_random(self, rv: TensorVariable, name: str, dims: Any, observed: Any = None) -> None:
        self.keep(rv, name, dims, self.free_RVs if observed is None else self.observed_RVs)
        self.create_value_var(rv, transform=None, default_transform=None, value_var=observed)
        if observed is None:
            self.set_initval(rv, None)


def predictive_model(model: pm.Model | None = None, idata: Any = None) -> pm.Model:
    """Return a copy of the model in which each path is conditioned on the rows that it now holds.

    In the copy, ``pm.sample_posterior_predictive`` draws paths through the data. After
    ``pm.set_data`` it draws them jointly at the rows that the ``pm.Data`` then describe: their x,
    group, offset, noise and loadings, and whatever else the model computes from them. The copy is
    for prediction, and cannot be fitted. The model and its ``pm.Data`` stay as they are.

    Parameters
    ----------
    model : Model, optional
        The fitted model, still with the fitted data. By default, that of the ``with`` block.
    idata : DataTree or InferenceData, optional
        Its trace. That is needed if ``pm.set_data`` came before the fit, to show that the model's
        data are the fitted ones.

    Returns
    -------
    Model
        Observed variables and Deterministics keep their names, and describe the present rows. A
        latent path keeps its name for the fitted rows, and is ``<name>_new`` at the present ones.

    Notes
    -----
    For new groups, give ``pm.set_data`` all the present labels in ``coords=``. Positions then count
    along those. A free variable keeps its draws for the labels that were fitted, and is drawn from
    its prior for new labels, and for new rows. A process's parameters stay as they were fitted,
    so new values of a ``pm.Data`` that only they read are refused.

    Examples
    --------
    >>> with gm.predictive_model(model):
    ...     pm.set_data({"day": next_days, "price": planned})
    ...     future = pm.sample_posterior_predictive(idata, predictions=True)
    """
    model = require_model(model).root
    if isinstance(model, PredictiveModel):
        raise ValueError("model is from gm.predictive_model already; pass the fitted model")
    _check(model, None if idata is None else Trace(idata))
    copy = PredictiveModel(model=None, check_bounds=model.check_bounds)
    copies = Copies(model, Coordinates(dict(model.coords), copy.coords, set()))
    for dim, length in model.dim_lengths.items():
        copy.add_coord(dim, model.coords[dim], length=copies.present(length))

    dims = model.named_vars_to_dims.get
    for data in model.data_vars:
        copy.keep(copies.present(data), data.name, dims(data.name), copy.data_vars)
    for rv in model.free_RVs:
        name, is_path = rv.name, rv in copies.paths
        in_copy = _fitted_dims(copy, model, dims(name)) if is_path else dims(name)
        copy.keep_random(copies.fitted(rv), name, in_copy)
        if is_path:
            copy.keep_random(copies.present(rv), f"{name}_new", dims(name))
    for rv in model.observed_RVs:
        if rv not in copies.imputed.values():
            data = copies.present(model.rvs_to_values[rv])
            copy.keep_random(copies.present(rv), rv.name, dims(rv.name), data)
    for value in model.deterministics:
        name, present = value.name, copies.present(value)
        if value in copies.imputed:
            copy.keep_random(present, name, dims(name), with_gaps(value, model))
        else:
            copy.keep(present, name, dims(name), copy.deterministics)
    for value in model.potentials:
        copy.keep(copies.present(value), value.name, dims(value.name), copy.potentials)
    return copy


def _fitted_dims(copy: pm.Model, model: pm.Model, dims: Sequence[str] | None) -> Any:
    """Return a dim for a path's fitted rows, which stays as it is when the rows' own changes."""
    if not dims or dims[0] is None:
        return None
    if (fitted := f"{dims[0]}_fitted") not in copy.coords:
        copy.add_coord(fitted, model.coords[dims[0]], length=dim_length(model, dims[0]))
    return (fitted,)


def _check(model: pm.Model, trace: Trace | None) -> None:
    """Raise unless each path can be conditioned on its rows, and those are the fitted ones."""
    paths = [rv for rv in model.basic_RVs if isinstance(rv.owner.op, MarkovRV)]
    for rv in paths or [None]:
        rv = find_variable(model, rv, "model")  # which refuses batch dims, or a model without paths
        fix, new = "call pm.set_data on the copy, and not on the model", f"{rv.name}_new"
        (rows,) = current_shape(spec_and_inputs(rv)[1].x)
        if rv not in model.observed_RVs and new in (*model.named_vars, *model.coords):
            raise ValueError(
                f"the model has a variable or dim {new!r}, and the copy needs that name for "
                f"{rv.name!r} at the present rows; rename it"
            )
        if rv in model.observed_RVs and (shape := current_shape(model.rvs_to_values[rv])) != (
            rows,
        ):
            raise ValueError(
                f"x of {rv.name!r} has {rows} rows, but it has {shape[0]} observed values; restore "
                f"the fitted data, and {fix}"
            )
        if trace is not None:
            require_fitted_data(trace, model, rv)
        elif changed := changed_data(model, rv):
            raise ValueError(
                f"pm.Data {changed[0].name!r} has changed since {rv.name!r} was built. If the "
                "model was fitted to its present values, pass idata= too; otherwise restore them, "
                f"and {fix}"
            )
