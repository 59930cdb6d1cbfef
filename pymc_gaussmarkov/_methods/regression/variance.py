"""What the regressed terms' uncertainty adds to the filter's own smoother."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.regression.layout import Layout, Structure
from pymc_gaussmarkov._kernels.regression.posterior import MOST_INFLATION
from pymc_gaussmarkov._kernels.regression.responses import responses
from pymc_gaussmarkov._kernels.regression.vectors import LANES
from pymc_gaussmarkov._methods.conditioner import Draws, Readout
from pymc_gaussmarkov._methods.looped.conditioning import Looped, Smoothed
from pymc_gaussmarkov._methods.regression.fit import Fit, without_repeats

# `responses` works in the state's own coordinates. Where the readout's filtered variance is over
# this many times the most precise row's, its product with the later rows' adjoint loses digits.
_WIDEST = 1e9


class Chunk(NamedTuple):
    """Some families of the filter, with their rows and points."""

    rows: np.ndarray
    points: np.ndarray
    looped: Looped


class AddedVariance(NamedTuple):
    """What the regressed terms add at a chunk's points, as sums over normals that are standard
    given the data.

    D is the readout's slope in one, and E that of a row's error from the others. Each sum has
    the shape ``(draws, points)``.
    """

    smoothed: Smoothed  # with the regressed terms at their posterior mean
    DD: np.ndarray
    DE: np.ndarray
    EE: np.ndarray


def added_by_sums(
    centred: Draws, fits: Sequence[Fit], readout: Readout, chunk: Chunk
) -> AddedVariance | None:
    """Return the added variance by a kernel that sums as it goes, or None if that loses digits.

    ``centred`` has the y that each fit leaves to the filter.
    """
    looped, draws, rank = chunk.looped, centred.pick(chunk.rows), chunk.looped.order.rank
    at_rows, at_points = rank[looped.at_rows], rank[looped.at_points]
    smoothed = looped.smooth(draws, readout, gains=True)
    lines, entries, places, size = looped.innovations(draws)
    tables, gains = without_repeats(lines), smoothed.gains
    filtered = (gains[:, :size] * gains[:, size:]).sum(axis=1)[:, at_points]
    allowed = MOST_INFLATION * smoothed.given_all.variance + 1e-12 * smoothed.past.variance
    if np.any(filtered > np.minimum(allowed, _WIDEST * tables[:, 1].min(axis=1, keepdims=True))):
        return None
    layout, sums = Layout(Structure(size, entries)).packed(), []
    for fit, table, of_draw in zip(fits, tables, gains, strict=True):
        values, unknowns = fit.rows.placed(chunk.rows, at_rows, looped.length)
        asked, asked_unknowns = fit.points.placed(chunk.points, at_points, looped.length)
        basis, asked_basis = map(_in_whole_lanes, fit.slopes)
        reals = table, of_draw, values, basis, asked, asked_basis
        sums.append(responses(*reals, unknowns, asked_unknowns, places, layout)[:, at_points])
    (DD, DU, UU), left_out = np.stack(sums, axis=1), smoothed.others.error_variance
    return AddedVariance(smoothed, DD, DU * left_out, UU * left_out**2)


def _in_whole_lanes(matrix: np.ndarray) -> np.ndarray:
    return np.hstack([matrix, np.zeros((len(matrix), -matrix.shape[1] % LANES))])


def added_by_smoothing(fit: Fit, readout: Readout, chunk: Chunk) -> AddedVariance:
    """Return one draw's added variance by taking every column through the smoother itself."""
    columns = fit.rows.times(fit.slopes[0], chunk.rows).T[None]
    smoothed = chunk.looped.smooth(fit.centred.pick(chunk.rows), readout, columns)
    D = fit.points.times(fit.slopes[1], chunk.points).T - smoothed.given_all.mean[0, 1:]
    E = smoothed.others.error[0, 1:]
    sums = (np.einsum("ij,ij->j", a, b)[None] for a, b in ((D, D), (D, E), (E, E)))
    return AddedVariance(smoothed, *sums)
