"""The unrolled filter for a few states with loadings, such as a walk beside a random slope.

It serves a regression's log density, which then does not wait for the loops to be compiled.
"""

from __future__ import annotations

from dataclasses import replace

import pytensor.tensor as pt

from pymc_gaussmarkov._methods.unrolled.logp import UnrolledFilter
from pymc_gaussmarkov._terms.ports import join
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs
from pymc_gaussmarkov._terms.vectors import state_loadings, vector_mean


def _single_terms(process: TermSum) -> TermSum:
    """Return the terms with the loaded ones last, and with a term for each coefficient."""
    terms = sorted(process.terms, key=lambda t: (t.name in process.loaded, t.space.is_static))
    split = ([replace(t, copies=1)] * t.copies if t.width else [t] for t in terms)
    return TermSum(tuple(term for own in split for term in own))


def unrolls_with_loadings(process: TermSum) -> bool:
    """Return whether the state is small, and has a moving term without a loading to stand for f."""
    if any(term.width and term.root is None for term in process.terms):
        return False
    first = (single := _single_terms(process)).terms[0]
    is_plain = first.name not in process.loaded and not first.space.is_static
    return bool(process.loaded) and is_plain and single.unrolls


class LoadedFilter(UnrolledFilter):
    def __init__(self, process: TermSum, inputs: Inputs) -> None:
        single, offset, lines = _single_terms(process), inputs.offset, []
        whole = {term.name: term for term in process.terms if term.width}
        for term in (term for term in single.terms if term.name in process.loaded):
            loading = inputs.loadings[term.name or ""]
            if not term.width:
                lines.append(pt.broadcast_to(loading, inputs.x.shape)[None])
            elif regression := whole.pop(term.name, None):
                lines.append(state_loadings(regression, inputs, loading))
                offset = offset + vector_mean(regression, inputs, loading)
        super().__init__(single, inputs.but(offset=offset))
        count = sum(term.name in process.loaded for term in single.terms)
        self.layout, self.tries_covariance = self.layout._replace(loaded=count), False
        self.ports["loadings"] = self.order.sort(join(lines, -2))[None]
