"""Moving terms at their knots and at other points, as functions of standard normals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._methods.conditioner import Draws, Readout
from pymc_gaussmarkov._methods.looped.conditioning import Looped
from pymc_gaussmarkov._methods.regression.split import Knots, distinct_knots
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Rows

_UNITS = 256  # shocks whose responses are found at once


class KnotRoot(NamedTuple):
    """Moving terms less their means, as linear functions of standard normals.

    The readout is at the distinct x of the knots and the points together.
    """

    knots: np.ndarray  # (knots, normals)
    readout: np.ndarray  # (points, normals)
    rest: np.ndarray  # the readout's variance given those normals


class KnotRoots:
    def __init__(self, process: TermSum, knots: Knots, points: Rows) -> None:
        self.knots, series = knots, process.terms[knots.members[0]].series(points.group)
        x, series, place = distinct_knots(
            np.append(knots.x, points.along(knots.axis)), np.append(knots.series, series)
        )
        self.of_knot, self.of_point = np.split(place, [len(knots.x)])
        self.prior = Looped(process.part(knots.members, loaded=False), Rows(x, series), None)
        self.whole = Readout(np.ones(len(knots.members), dtype=bool))
        self.is_start = np.tile(np.diff(series, prepend=-1) > 0, self.prior.tables.shocks)

    def _bare(self, draws: Draws) -> Draws:
        return draws.but(noise=np.zeros(1), offset=np.zeros(1), loadings={})

    def _asked(self, readout: Readout) -> Readout:
        return Readout(readout.terms[self.knots.members], {}, readout.derivative)

    def mean_at_rows(self, draws: Draws) -> np.ndarray:
        return self.prior.prior_mean(self._bare(draws), self.whole)[
            :, self.of_knot[self.knots.of_row]
        ]

    def mean_at_points(self, draws: Draws, readout: Readout) -> np.ndarray:
        return self.prior.prior_mean(self._bare(draws), self._asked(readout))[:, self.of_point]

    def root(self, draw: Draws, readout: Readout) -> KnotRoot:
        """Return the terms' response to each start and each shock.

        Shocks that outnumber the knots are rotated into as many. The starts stay out of that, since
        they may be far wider.
        """
        count, asked = len(self.is_start), self._asked(readout)
        readouts = (
            [self.whole] if asked.terms.all() and not asked.derivative else [self.whole, asked]
        )
        units = (np.eye(min(_UNITS, count - i), count, i) for i in range(0, count, _UNITS))
        found = np.hstack(
            [self.prior.simulate(self._bare(draw), readouts, block) for block in units]
        )
        both, m = np.hstack([found[0][:, self.of_knot], found[-1]]), len(self.of_knot)
        is_live = both.any(axis=1)
        starts, shocks = both[self.is_start & is_live], both[~self.is_start & is_live]
        if len(shocks) > m:
            # Where the readout is the knot, it need not be rotated a second time.
            others = np.arange(both.shape[1])
            if len(readouts) == 1:
                others[m + self.of_knot] = range(m)
            kept, twin = np.unique(others, return_inverse=True)
            shocks = np.asarray(np.linalg.qr(shocks[:, kept], mode="r"))[:, twin]
        root = np.vstack([shocks[:m], starts]).T
        return KnotRoot(root[:m], root[m:], (shocks[m:, m:] ** 2).sum(axis=0))
