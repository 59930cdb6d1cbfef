"""A Regression's coefficients are their mean plus a root times the term's standard normal states.

A loading is ``(rows, coefficients)``: a tensor, or an array with a leading axis of draws.
"""

from __future__ import annotations

from typing import Any

from pytensor.graph import Variable

from pymc_gaussmarkov._support.graphs import is_zero
from pymc_gaussmarkov._terms.terms import Term
from pymc_gaussmarkov._terms.values import Inputs

_MOST_BY_HAND = 8  # columns; a product that narrow gains nothing from BLAS, and wakes its threads


def coefficient_mean(term: Term, inputs: Inputs, loading: Any) -> Any:
    """What the coefficients' mean adds to f."""
    mean = inputs.parameters[term.coefficients[1]]  # type: ignore[index]
    return 0.0 if is_zero(mean) else (loading * mean[..., None, :]).sum(axis=-1)


def state_loadings(term: Term, inputs: Inputs, loading: Any) -> Any:
    """``(states, rows)``."""
    root, lines = inputs.parameters[term.coefficients[0]], loading.swapaxes(-1, -2)  # type: ignore[index]
    if root.ndim < lines.ndim:  # it is diagonal
        return root[..., None] * lines
    if isinstance(root, Variable) and term.copies <= _MOST_BY_HAND:
        return sum(root[i, :, None] * lines[i] for i in range(term.copies))
    return root.swapaxes(-1, -2) @ lines
