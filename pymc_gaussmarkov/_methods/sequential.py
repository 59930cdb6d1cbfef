"""The choice between the two methods that take the rows in turn."""

from __future__ import annotations

from pymc_gaussmarkov._methods.conditioner import Whitener
from pymc_gaussmarkov._methods.filter import Sequential
from pymc_gaussmarkov._methods.looped.conditioning import Looped
from pymc_gaussmarkov._methods.looped.logp import LoopedFilter
from pymc_gaussmarkov._methods.unrolled.conditioning import Unrolled
from pymc_gaussmarkov._methods.unrolled.logp import UnrolledFilter
from pymc_gaussmarkov._terms.terms import Traced
from pymc_gaussmarkov._terms.values import Inputs


def sequential_filter(process: Traced, inputs: Inputs) -> Sequential:
    return (UnrolledFilter if process.unrolls else LoopedFilter)(process, inputs)


def whitener(process: Traced, *, plain: bool = True) -> type[Whitener]:
    return Unrolled if process.unrolls and plain else Looped
