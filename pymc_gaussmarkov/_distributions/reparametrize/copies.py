"""Copies of a model in which latent paths have other coordinates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pytensor.graph import Variable, ancestors

from pymc_gaussmarkov._support.graphs import substitute
from pymc_gaussmarkov._support.pymc_internals import clone_without_initial_values


def with_transforms(model: Any, transforms: Mapping[str, Any]) -> Any:
    # PyMC clones only a model without initial values, so they go round by name.
    clone = clone_without_initial_values(model)
    clone.check_bounds = model.check_bounds
    for name, transform in transforms.items():
        rv = clone.named_vars[name]
        del clone.values_to_rvs[clone.rvs_to_values[rv]]
        clone.create_value_var(rv, transform=transform, default_transform=None)
    twins = {old: clone.named_vars[name] for name, old in model.named_vars.items()}
    for rv, value in model.rvs_to_initial_values.items():
        if isinstance(value, Variable) and twins.keys() & set(ancestors([value])):
            (value,) = substitute([value], twins, twins)
        clone.rvs_to_initial_values[twins[rv]] = value
    return clone
