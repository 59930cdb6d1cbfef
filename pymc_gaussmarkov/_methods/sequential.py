"""The choice between the two methods that take the rows in turn."""

from __future__ import annotations

from pymc_gaussmarkov._methods.conditioner import Whitener
from pymc_gaussmarkov._methods.filter import Sequential
from pymc_gaussmarkov._methods.looped.conditioning import Looped
from pymc_gaussmarkov._methods.looped.latent import ShockRoot
from pymc_gaussmarkov._methods.looped.logp import LoopedFilter
from pymc_gaussmarkov._methods.root import Root
from pymc_gaussmarkov._methods.unrolled.conditioning import Unrolled
from pymc_gaussmarkov._methods.unrolled.latent import InnovationRoot
from pymc_gaussmarkov._methods.unrolled.logp import UnrolledFilter
from pymc_gaussmarkov._terms.terms import Traced
from pymc_gaussmarkov._terms.values import Inputs


def sequential_filter(process: Traced, inputs: Inputs) -> Sequential:
    return (UnrolledFilter if process.unrolls else LoopedFilter)(process, inputs)


def whitener(process: Traced, *, plain: bool = True) -> type[Whitener]:
    return Unrolled if process.unrolls and plain else Looped


def has_innovations(process: Traced) -> bool:
    """Whether they are its root. Those of terms that stand still are hopelessly conditioned."""
    return process.unrolls and not all(term.space.is_still for term in process.terms)


def sequential_root(process: Traced, inputs: Inputs) -> Root:
    return (InnovationRoot if has_innovations(process) else ShockRoot)(process, inputs)
