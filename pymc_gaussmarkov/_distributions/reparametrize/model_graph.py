"""How a model reads its latent paths, and copies of it in which they have other coordinates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import pytensor.scalar as ps
from pymc import Model
from pytensor.graph import Variable, ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._support.graphs import substitute
from pymc_gaussmarkov._support.pymc_internals import clone_without_initial_values


def read_by(model: Model, readers: Iterable[Any], blockers: Iterable[Any] = ()) -> set[str]:
    """Return the names of the variables that the readers' densities read, their own included."""
    readers, stops = list(readers), set(model.basic_RVs)
    starts = [i for r in readers for i in (r.owner.inputs if r in stops else [r])]
    return {v.name for v in (*readers, *ancestors(starts, [*stops, *blockers])) if v in stops}


def readers_of(model: Model, paths: Sequence[str]) -> list[TensorVariable]:
    """Return the paths' likelihood: the other variables and potentials that read them."""
    others = [rv for rv in model.basic_RVs if rv.name not in paths] + list(model.potentials)
    return [other for other in others if not read_by(model, [other]).isdisjoint(paths)]


def seen_as_a_sum(model: Model, paths: Sequence[str]) -> list[tuple[str, str]]:
    """Return the pairs of paths that reach their likelihood only through one sum."""
    if len(paths) < 2:
        return []
    readers = readers_of(model, paths)
    nodes = ancestors([i for r in readers for i in r.owner.inputs], model.basic_RVs)
    sums = (
        node
        for node in nodes
        if node.owner and isinstance(getattr(node.owner.op, "scalar_op", None), ps.Add | ps.Sub)
    )
    read = read_by(model, readers)
    hidden = [read - read_by(model, readers, [node]) for node in sums]
    return [
        pair for pair in combinations(paths, 2) if any(names.issuperset(pair) for names in hidden)
    ]


def with_transforms(model: Model, transforms: Mapping[str, Any]) -> Model:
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
