"""What a vector term's loading, ``(rows, columns)``, adds to the mean of f and to its row of h.

Each function takes either tensors, or NumPy arrays with a leading axis of draws.
"""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_gaussmarkov._inputs.vectors import as_matrix, unpack
from pymc_gaussmarkov._support.graphs import Values, is_zero
from pymc_gaussmarkov._terms.terms import Term
from pymc_gaussmarkov._terms.values import Inputs

_MOST_BY_HAND = 8  # columns; a product that narrow gains nothing from BLAS, and wakes its threads


def vector_mean(
    term: Term, inputs: Inputs, loading: Values, group: Values = None
) -> Values | float:
    """Return what the term's ``centre`` adds to f. Only that of a tabled term may go by group."""
    if term.centre is None or is_zero(mean := inputs.parameters[term.centre]):
        return 0.0
    if term.is_packed:
        return packed_times(loading, mean)
    if term.tabled and term.tabled.by_group[-1]:
        return (loading * mean[..., term.series(group)].swapaxes(-1, -2)).sum(axis=-1)
    return (loading * mean[..., None, :]).sum(axis=-1)


def packed_times(loading: Values, vector: Values, shift: Values | int = 0) -> Values:
    """Multiply a packed loading by vectors along a last axis, whose rows may ``shift`` along it."""
    values, positions = unpack(loading)
    positions = positions + (shift if isinstance(shift, int) else shift[:, None])
    if isinstance(vector, Variable):
        return (values * vector[..., positions]).sum(axis=-1)
    return (values * np.take_along_axis(vector[:, None], positions, axis=-1)).sum(axis=-1)


def state_loadings(term: Term, inputs: Inputs, loading: Values) -> Values:
    """Return the loadings of the term's states, ``(columns, rows)``.

    A Regression's states are standard normals, and its coefficients are a root times them.
    """
    lines = (as_matrix(loading, term.width) if term.is_packed else loading).swapaxes(-1, -2)
    if term.root is None:
        return lines
    root = inputs.parameters[term.root]
    if root.ndim < lines.ndim:  # it is diagonal
        return root[..., None] * lines
    if isinstance(root, Variable) and term.copies <= _MOST_BY_HAND:
        return sum(root[i, :, None] * lines[i] for i in range(term.copies))
    return root.swapaxes(-1, -2) @ lines


def packed_draw(
    term: Term, inputs: Inputs, loading: Values, series: Values, normals: Values
) -> Values:
    """Return a packed Regression's share of f less its mean, from normals ``(batch, paths, k)``."""
    root = inputs.parameters[term.root]  # type: ignore[index]
    is_diagonal = root.ndim == 2 - inputs.is_symbolic
    values = normals * root[..., None, :] if is_diagonal else normals @ root.swapaxes(-1, -2)
    flat = pt.flatten(values, 2) if inputs.is_symbolic else values.reshape(len(values), -1)
    return packed_times(loading, flat, series * term.width)
