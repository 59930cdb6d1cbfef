"""The choice between the two methods that take the rows in turn."""

from __future__ import annotations

import pytensor.tensor as pt

from pymc_gaussmarkov._methods.conditioner import Whitener
from pymc_gaussmarkov._methods.distinct import DistinctRoot
from pymc_gaussmarkov._methods.filter import Sequential
from pymc_gaussmarkov._methods.looped.conditioning import Looped
from pymc_gaussmarkov._methods.looped.latent import ShockRoot
from pymc_gaussmarkov._methods.looped.logp import LoopedFilter
from pymc_gaussmarkov._methods.root import Root
from pymc_gaussmarkov._methods.unrolled.conditioning import Unrolled
from pymc_gaussmarkov._methods.unrolled.latent import InnovationRoot
from pymc_gaussmarkov._methods.unrolled.logp import UnrolledFilter
from pymc_gaussmarkov._terms.order import find_ties
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs, rows_of


def sequential_filter(process: TermSum, inputs: Inputs) -> Sequential:
    return (UnrolledFilter if process.unrolls else LoopedFilter)(process, inputs)


def whitener(process: TermSum, *, plain: bool = True) -> type[Whitener]:
    return Unrolled if process.unrolls and plain else Looped


def has_innovations(process: TermSum) -> bool:
    """Return whether the innovations serve as the process's root.

    Those of static terms are hopelessly conditioned.
    """
    return process.unrolls and not all(term.space.is_static for term in process.terms)


def sequential_root(process: TermSum, inputs: Inputs) -> Root:
    root = InnovationRoot if has_innovations(process) else ShockRoot
    x, group = rows_of(inputs)
    if (
        process.loaded
        or process.on_other_axes
        or inputs.offset.ndim
        or not (ties := find_ties(x, group))
    ):
        return root(process, inputs)
    group = pt.constant(group[ties.firsts]) if inputs.group.ndim else inputs.group
    return DistinctRoot(root(process, inputs.but(x=pt.constant(x[ties.firsts]), group=group)), ties)
