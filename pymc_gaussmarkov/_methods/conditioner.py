"""What every way of conditioning takes and gives.

Every array of values has a leading axis of draws, of length 1 if it is the same in all of them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_gaussmarkov._methods.filter import Innovations
from pymc_gaussmarkov._methods.gains import Gains, Windows
from pymc_gaussmarkov._terms.order import Order, plain_repeats
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs, Level, Rows, padded, per_point

# A variance of y below this counts as none. Leaving a row out may take the limit of such a noise.
VANISHING_NOISE = 1e-100


class Draws(NamedTuple):
    """The model's values, with the noise as variances or as covariance matrices."""

    inputs: Inputs
    y: np.ndarray
    with_mean: bool = True  # without it, results are linear in y
    is_data: bool = True  # then a y that the model rules out is an error

    @classmethod
    def blank(cls, inputs: Inputs, y: np.ndarray | None, rows: int) -> Draws:
        """Return draws with a y of zeros, for finding variances.

        A row is missing if it is so in every series of y.
        """
        missing = y is not None and np.isnan(y).reshape(-1, rows).all(axis=0)
        return cls(inputs, np.where(missing, np.nan, np.zeros((1, rows))), False, False)

    @property
    def size(self) -> int:
        return max(map(len, [*self.inputs.flat(), self.y]))

    def one(self, i: int) -> Draws:
        return self._replace(inputs=self.inputs.map(lambda v: one(v, i)), y=one(self.y, i))

    def pick(self, index: np.ndarray | slice) -> Draws:
        """Return the draws at some of the rows. The noise must not be a matrix."""

        def pick(values: np.ndarray) -> np.ndarray:
            return values[:, index] if values.ndim > 1 else values

        inputs, loadings = self.inputs, {k: pick(v) for k, v in self.inputs.loadings.items()}
        draws = self.but(
            noise=pick(inputs.noise),
            offset=pick(inputs.offset),
            loadings=loadings,
            axes={name: pick(values) for name, values in inputs.axes.items()},
        )
        return draws._replace(y=pick(self.y))

    def but(self, **changes: Any) -> Draws:
        """Return the draws with some inputs replaced."""
        return self._replace(inputs=self.inputs.but(**changes))

    def linear(self, y: np.ndarray) -> Draws:
        return Draws(self.inputs, y, with_mean=False, is_data=False)

    def exact(self) -> np.ndarray:
        """Return whether each row has a y without noise, ``(draws, rows)``."""
        return (per_point(self.inputs.noise) == 0) & ~np.isnan(self.y)


class Readout(NamedTuple):
    """What is asked of the path: a sum of terms, or its slope, each times any loading given."""

    terms: np.ndarray  # True for each one that counts
    loadings: Mapping[str, np.ndarray] = {}  # by name: (draws, points), or (draws,)
    derivative: bool = False
    means: Mapping[str, float] = {}  # by name: the multiple of a term's mean at the rows to add
    level: Level | None = None  # which is among the terms, and gets those means

    @classmethod
    def fitted(cls, process: TermSum, draws: Draws) -> Readout:
        """Return the readout of all of f at the rows."""
        return cls(np.ones(len(process.terms), dtype=bool), draws.inputs.loadings)

    def is_same(self, other: Readout) -> bool:
        return (
            np.array_equal(self.terms, other.terms)
            and (self.derivative, set(self.loadings)) == (other.derivative, set(other.loadings))
            and all(np.array_equal(v, other.loadings[k]) for k, v in self.loadings.items())
        )

    def one(self, i: int) -> Readout:
        return self._replace(loadings={k: one(v, i) for k, v in self.loadings.items()})

    def pick(self, index: np.ndarray | slice) -> Readout:
        """Return the readout at some of the points."""
        picked = {k: v[:, index] if v.ndim > 1 else v for k, v in self.loadings.items()}
        return self._replace(loadings=picked)


class Moments(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray


class HeldOut(NamedTuple):
    """The readout's moments at each row given some others, and then the error and the variance of
    y's prediction.
    """

    mean: np.ndarray
    variance: np.ndarray
    error: np.ndarray
    error_variance: np.ndarray

    def log_density(self, floor: np.ndarray | float = 0.0) -> np.ndarray:
        """Return each row's log density.

        As in logp, it is 0 for a row that is missing or determined.
        """
        free = self.error_variance > np.maximum(floor, 1e10 * VANISHING_NOISE)
        variance = np.where(free, self.error_variance, 1.0)
        return np.where(free, -0.5 * (np.log(2 * np.pi * variance) + self.error**2 / variance), 0.0)

    def standardised(self) -> np.ndarray:
        """Return the error over its standard deviation, or NaN for a row that is determined."""
        free = self.error_variance > 1e10 * VANISHING_NOISE
        return self.error / np.sqrt(np.where(free, self.error_variance, np.nan))


class Ahead(NamedTuple):
    """The error and the variance of each forecast, and the log density of the rows after each
    cutoff.
    """

    error: np.ndarray
    variance: np.ndarray
    later: np.ndarray


class Conditioner(ABC):
    """A method that gives the path at some points, given y at the rows.

    It is built once and serves every block of draws.

    The points are ``new``, or else the rows themselves.
    """

    numbers_per_draw: int  # roughly, in its working arrays
    normals: int  # how many one draw of `paths` takes
    takes_any_readout = True  # otherwise it takes none with a loading or a derivative
    threaded = True  # whether blocks of draws may run on several threads

    def __init__(self, process: TermSum, rows: Rows, new: Rows | None) -> None:
        self.process, self.rows, self.new = process, rows, new
        self.points = rows if new is None else new

    @abstractmethod
    def moments(self, draws: Draws, readout: Readout) -> Moments:
        """Return the readout's mean and variance given all the rows, each ``(draws, points)``."""

    def several(self, draws: Draws, readouts: Sequence[Readout]) -> list[Moments]:
        """Return the :meth:`moments` of several readouts, which may be quicker together."""
        return [self.moments(draws, readout) for readout in readouts]

    def mean(self, draws: Draws, readout: Readout) -> np.ndarray:
        """Return only the mean of :meth:`moments`, which may be quicker alone."""
        return self.moments(draws, readout).mean

    @abstractmethod
    def held_out(self, draws: Draws, readout: Readout, given: str) -> HeldOut:
        """Condition each row on the ``"others"``, the ``"past"``, or all ``"so_far"``: itself too.

        The last has the errors of the past. This and the next two methods take no new points.
        """

    @abstractmethod
    def jumps(self, draws: Draws) -> np.ndarray:
        """Return sᵀ C⁻¹ (y − its mean) and sᵀ C⁻¹ s, where s marks a row and the later ones of its
        group.
        """

    @abstractmethod
    def ahead(self, draws: Draws, windows: Windows) -> Ahead:
        """Forecast each window's rows, given only those up to its cutoff."""

    @abstractmethod
    def paths(
        self, draws: Draws, readouts: Sequence[Readout], normals: np.ndarray
    ) -> list[np.ndarray]:
        """Return a joint draw of all the readouts for each row of standard ``normals``."""

    def numbers_in_time_order(self, windows: Windows | None) -> int:
        """Return the numbers that one draw takes given the past, or for a backtest's windows."""
        return self.numbers_per_draw

    @property
    def family(self) -> np.ndarray:
        """Return a number for each row, which it has in common with all the rows that it may depend
        on.
        """
        return self.rows.group

    def log_density(self, draws: Draws) -> np.ndarray:
        """Return the log density of each row given the past."""
        return self.held_out(draws, Readout.fitted(self.process, draws), "past").log_density()

    def by_group(self, draws: Draws, groups: np.ndarray) -> np.ndarray:
        """Return the log density of each of these groups' rows given all other groups'."""
        by_row, family = self.log_density(draws), self.family
        result = np.empty((len(by_row), len(groups)))
        for turn, families, rest in turns(draws, self.rows.group, family, groups):
            lost = by_row if rest is None else by_row - self.log_density(rest)
            result[:, turn] = sum_by_group(lost, family, families)
        return result


def turns(
    draws: Draws, group: np.ndarray, family: np.ndarray, groups: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, Draws | None]]:
    """Leave out one of ``groups`` from each family at a time.

    Each turn yields their positions in ``groups``, their families, and the draws without them, or
    None if no rows are left in those families.
    """
    of_group = np.zeros(group.max() + 1, dtype=np.int64)
    of_group[group] = family
    families = of_group[groups]
    rank = pd.Series(families).groupby(families).cumcount().to_numpy()
    for turn in (np.flatnonzero(rank == i) for i in range(rank.max(initial=-1) + 1)):
        is_out = np.isin(group, groups[turn])
        is_all = np.array_equal(is_out, np.isin(family, families[turn]))
        rest = None if is_all else draws._replace(y=np.where(is_out, np.nan, draws.y))
        yield turn, families[turn], rest


class Whitener(Conditioner):
    """A conditioner that takes the rows in the order of x, each given those before."""

    order: Order

    @abstractmethod
    def innovations(self, draws: Draws) -> Innovations:
        """Return the filter's innovations and gains. Their lines have a leading axis of draws."""

    @cached_property
    def gains(self) -> Gains:
        return Gains(self.order, self.rows.group)

    def _systems(self, draws: Draws) -> Iterator[tuple[Innovations, np.ndarray]]:
        """Yield each draw's innovations and gains, and y's innovations again as a column."""
        system = self.innovations(draws)
        for lines in system.lines[..., : self.rows.size]:
            yield system._replace(lines=lines), lines[0, :, None]

    def jumps(self, draws: Draws) -> np.ndarray:
        return np.stack([self.gains.jumps(*system) for system in self._systems(draws)], axis=1)

    def ahead(self, draws: Draws, windows: Windows) -> Ahead:
        later, forecast = windows.later(self.log_density(draws)), self.gains.ahead(windows)
        found = np.array([forecast(*system) for system in self._systems(draws)])
        return Ahead(found[..., 0], found[..., 1], later)

    @abstractmethod
    def white(self, draws: Draws) -> np.ndarray:
        """Return the standardised innovations, ``(draws, rows)``."""

    @property
    def numbers_per_column(self) -> int:
        """Return roughly how many numbers each column takes in the next two methods."""
        return self.numbers_per_draw

    def white_columns(self, draw: Draws, columns: np.ndarray) -> np.ndarray:
        """Return :meth:`white` with each row of ``columns`` as one draw's y, and with no mean."""
        return self.white(draw.linear(columns))

    def mean_of_columns(self, draw: Draws, readout: Readout, columns: np.ndarray) -> np.ndarray:
        """Return :meth:`mean` for each row of ``columns``, likewise."""
        return self.mean(draw.linear(columns), readout)

    @abstractmethod
    def determined(self, draws: Draws) -> np.ndarray:
        """Return whether earlier rows determine each row's y, in some draw that is valid."""

    def solved_rows(self, draws: Draws) -> np.ndarray:
        """Return whether each row is determined by others without being a plain repeat."""
        exact = np.asarray(draws.exact().any(axis=0))
        if not exact.any():
            return exact
        if not (fixed := exact & self.determined(draws)).any():
            return fixed
        return fixed & ~plain_repeats(self.rows.x, self.rows.group, draws.inputs.columns, exact)


def one(values: np.ndarray, i: int) -> np.ndarray:
    return values[i : i + 1] if len(values) > 1 else values


def with_missing_rows(draws: Draws, count: int) -> Draws:
    """Return the draws with more rows that have no y, which is how new points join the filter."""
    inputs = draws.inputs
    draws = draws.but(
        noise=padded(inputs.noise, 0, count),
        offset=padded(inputs.offset, 0, count),
        loadings={name: padded(values, 0, count) for name, values in inputs.loadings.items()},
        axes={},
    )
    return draws._replace(y=padded(draws.y, 0, count, np.nan))


def sum_by_group(values: np.ndarray, group: np.ndarray, groups: np.ndarray) -> np.ndarray:
    totals = np.zeros((group.max() + 1, len(values)))
    np.add.at(totals, group, values.T)
    return totals[groups].T


def refuse_faults(
    draws: Draws,
    invalid: np.ndarray | np.bool_ | bool,
    impossible: np.ndarray | np.bool_ | bool = False,
) -> None:
    if np.any(invalid):
        raise ValueError(
            "the process, noise, offset or a loading is not valid for one of the draws (it has a "
            "negative variance, or a value that is not finite); check that the draws come from "
            "this model"
        )
    if draws.is_data and np.any(impossible):
        raise ValueError(
            "the observed values are impossible under one of the draws: a value without noise "
            "differs from what the process or another row already fixes; allow some noise"
        )
