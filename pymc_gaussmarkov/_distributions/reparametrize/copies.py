"""Copies of a model in which latent paths have other coordinates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pytensor.graph import Variable, ancestors

from pymc_gaussmarkov._support.graphs import substitute
from pymc_gaussmarkov._support.pymc_internals import clone_without_initial_values


def with_transforms(
    model: Any, transforms: Mapping[str, Any], followed: Mapping[str, Sequence[Any]] | None = None
) -> Any:
    """``followed`` has what a path's transform reads beyond its inputs: names, or tensors."""
    # PyMC clones only a model without initial values, so they go round by name.
    clone = clone_without_initial_values(model)
    clone.check_bounds = model.check_bounds
    for name, transform in transforms.items():
        rv = clone.named_vars[name]
        node, spec = rv.owner, rv.owner.op.spec
        rng, size, *inputs = node.inputs
        others = [clone.named_vars.get(other, other) for other in (followed or {}).get(name, ())]
        inputs = [*spec.inputs(inputs).flat(), *others]
        if len(inputs) + 2 != len(node.inputs) or others:
            # In place, so that all which reads the path goes on reading it.
            rebuilt = node.op.rebuild_rv(*inputs, size=size, rng=rng).owner
            node.op, node.inputs = rebuilt.op, list(rebuilt.inputs)
        del clone.values_to_rvs[clone.rvs_to_values[rv]]
        clone.create_value_var(rv, transform=transform, default_transform=None)
    twins = {old: clone.named_vars[name] for name, old in model.named_vars.items()}
    for rv, value in model.rvs_to_initial_values.items():
        if isinstance(value, Variable) and twins.keys() & set(ancestors([value])):
            (value,) = substitute([value], twins, twins)
        clone.rvs_to_initial_values[twins[rv]] = value
    return clone
