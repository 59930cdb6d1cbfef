"""The choice between the two methods that take the rows in turn."""

from __future__ import annotations

from pymc_gaussmarkov._methods.conditioner import Whitener
from pymc_gaussmarkov._methods.filter import Sequential
from pymc_gaussmarkov._methods.looped.conditioning import Looped
from pymc_gaussmarkov._methods.looped.latent import ShockRoot
from pymc_gaussmarkov._methods.looped.logp import LoopedFilter
from pymc_gaussmarkov._methods.looped.solving import can_solve
from pymc_gaussmarkov._methods.root import Root
from pymc_gaussmarkov._methods.unrolled.conditioning import Unrolled
from pymc_gaussmarkov._methods.unrolled.latent import InnovationRoot
from pymc_gaussmarkov._methods.unrolled.logp import UnrolledFilter
from pymc_gaussmarkov._support.arbitrary import is_never_zero, is_smooth
from pymc_gaussmarkov._terms.terms import Traced
from pymc_gaussmarkov._terms.values import Inputs


def is_foreseeable(inputs: Inputs) -> bool:
    """Whether arbitrary values show which rows will have no noise, and which follow from others."""
    return all(map(is_smooth, inputs.but(offset=inputs.noise).flat()))


def sequential_filter(process: Traced, inputs: Inputs) -> Sequential:
    """Where rows fix one another, the unrolled one would take rounding for variance."""
    unrolls = process.unrolls and (
        not can_solve(process) or is_never_zero(inputs.noise) or is_foreseeable(inputs)
    )
    return (UnrolledFilter if unrolls else LoopedFilter)(process, inputs)


def whitener(process: Traced, *, plain: bool = True) -> type[Whitener]:
    return Unrolled if process.unrolls and plain else Looped


def has_innovations(process: Traced) -> bool:
    """Whether they are its root. Those of terms that stand still are hopelessly conditioned."""
    return process.unrolls and not all(term.space.is_still for term in process.terms)


def sequential_root(process: Traced, inputs: Inputs) -> Root:
    return (InnovationRoot if has_innovations(process) else ShockRoot)(process, inputs)
