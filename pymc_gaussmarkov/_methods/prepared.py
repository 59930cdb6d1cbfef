"""The one step between the helpers and a method, which prepares draws and trims results."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._inputs.lacking import require_missing
from pymc_gaussmarkov._methods.conditioner import (
    Ahead,
    Conditioner,
    Draws,
    HeldOut,
    Moments,
    Readout,
    sum_by_group,
)
from pymc_gaussmarkov._methods.floor import floored_draws, least_variance, without_negligible_noise
from pymc_gaussmarkov._methods.gains import Windows
from pymc_gaussmarkov._methods.leaving_out import mend
from pymc_gaussmarkov._methods.sequential import has_innovations
from pymc_gaussmarkov._terms.padding import Padding
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs, Rows, padded

# Where many rows determine the same few terms, a smaller noise would let the filter's own rounding
# pass for information. A larger one would show in the promised 1e-8.
_ROUNDING_OF_A_SUM = 1e-10


def as_draws(spec: Spec, inputs: Inputs, y: np.ndarray, *, stored: bool) -> Draws:
    """Return the inputs and y as draws.

    A path ``stored`` in a trace is known only to rounding, which counts as its noise.

    Otherwise two x that differ by rounding would seem to fix the path's slope.
    """
    require_missing(spec.rows_lacking(), y)
    inputs = spec.with_variance(inputs)
    if not stored or spec.noise is not None:
        return Draws(inputs, y)
    # Where a path crosses zero, its rounding is still that of the values that were added up.
    size, group = np.nan_to_num(np.abs(y)), np.broadcast_to(inputs.group[0], y.shape[1:])
    usual = sum_by_group(size, group, group) / np.bincount(group)[group]
    share = np.finfo(float).eps if has_innovations(spec.process) else _ROUNDING_OF_A_SUM
    return Draws(inputs.but(noise=(share * np.maximum(size, usual)) ** 2), y)


class _Job(NamedTuple):
    """Some draws as a method takes them."""

    method: Conditioner
    draws: Draws
    readouts: Sequence[Readout]
    which: slice  # of the block's draws
    rows: Rows  # and the draws as they came, if the floor has raised them
    before_floor: Draws | None


class Prepared(Conditioner):
    """A conditioner that gives another's draws the floor and the fillers that they need.

    If x is ``moving``, it depends on random variables, and each draw gets a method for its rows.
    """

    def __init__(
        self,
        process: TermSum,
        rows: Rows,
        new: Rows | None,
        method_for: Callable[[Rows, Rows | None], Conditioner],
        padding: Padding | None,
        *,
        may_floor: bool,
        moving: bool,
    ) -> None:
        super().__init__(process, rows, new)
        self.method_for, self.padding = method_for, padding
        self.may_floor, self.moving, self.threaded = may_floor, moving, not moving
        longer = Rows(padding.x, padding.group, padding.axes(rows.axes)) if padding else rows
        self.method = method_for(longer, new)
        self.numbers_per_draw = self.method.numbers_per_draw
        self.takes_any_readout = self.method.takes_any_readout
        self.fillers = padding.count if padding else 0
        self.skipped = self.fillers if new is None else 0  # the points that are fillers
        if padding:
            self.at_rows = padding.responses(*self.method.rows)
            self.at_points = self.at_rows if new is None else padding.responses(*new)

    @property
    def normals(self) -> int:  # type: ignore[override]
        return self.method.normals

    @property
    def family(self) -> np.ndarray:
        return self.method.family[self.fillers :]

    def _jobs(
        self, draws: Draws, readouts: Sequence[Readout] = (), *, leaves_out: bool = False
    ) -> Iterator[_Job]:
        if not self.moving:
            job = _Job(self.method, draws, readouts, slice(None), self.rows, None)
            yield self._padded(self._floored(job, leaves_out))
            return
        for i in range(draws.size):
            rows = replace(self.rows, x=(draw := draws.one(i)).inputs.x[0])
            asked = [readout.one(i) for readout in readouts]
            job = _Job(self.method_for(rows, self.new), draw, asked, slice(i, i + 1), rows, None)
            yield self._floored(job, leaves_out)

    def _floored(self, job: _Job, leaves_out: bool) -> _Job:
        if not self.may_floor:
            return job
        raised = floored_draws(self.process, job.rows, job.draws, leaves_out=leaves_out)
        return job if raised is job.draws else job._replace(draws=raised, before_floor=job.draws)

    def _padded(self, job: _Job) -> _Job:
        if (padding := self.padding) is None:
            return job
        inputs, readouts = job.draws.inputs, []
        for readout in job.readouts:
            terms, loadings = readout.terms, readout.loadings
            given = {name: padded(values, self.skipped, 0) for name, values in loadings.items()}
            given = padding.loadings(inputs, given, self.at_points, self.method.points.group)
            counted = np.append(terms, [terms[i] for _, i, _ in padding.added]).astype(bool)
            readouts.append(readout._replace(terms=counted, loadings=given))
        y = padded(job.draws.y, self.fillers, 0, np.nan)
        draws = job.draws._replace(inputs=padding.inputs(inputs, self.at_rows), y=y)
        return job._replace(draws=draws, readouts=readouts)

    def _joined(self, results: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
        """Return the jobs' arrays of ``(draws, points)`` for all draws, without the fillers."""
        whole = results[0] if len(results) == 1 else np.concatenate(results, axis=1)
        return [values[:, self.skipped :] for values in whole]

    def several(self, draws: Draws, readouts: Sequence[Readout]) -> list[Moments]:
        """Return the moments. Where f's variance is only that of the floor, it is zero."""
        results = []
        for job in self._jobs(draws, readouts):
            moments = job.method.several(job.draws, job.readouts)
            if job.before_floor is not None:
                least = least_variance(self.process, job.rows, job.before_floor)
                moments = [
                    Moments(mean, np.where((variance < least) & (not r.derivative), 0.0, variance))
                    for (mean, variance), r in zip(moments, readouts, strict=True)
                ]
            results.append(moments)
        return [Moments(*self._joined(of_readout)) for of_readout in zip(*results, strict=True)]

    def moments(self, draws: Draws, readout: Readout) -> Moments:
        return self.several(draws, [readout])[0]

    def mean(self, draws: Draws, readout: Readout) -> np.ndarray:
        jobs = self._jobs(draws, [readout])
        return self._joined([[job.method.mean(job.draws, *job.readouts)] for job in jobs])[0]

    def held_out(self, draws: Draws, readout: Readout, given: str) -> HeldOut:
        results, is_raised = [], False
        if given == "others" and self.may_floor:
            draws = without_negligible_noise(self.process, self.rows, draws)
        for job in self._jobs(draws, [readout], leaves_out=given == "others"):
            results.append(job.method.held_out(job.draws, job.readouts[0], given))
            is_raised |= job.before_floor is not None
        held = HeldOut(*self._joined(results))
        if given != "others" or not is_raised:
            return held
        # The method saw no repeats, but a row is still given its repeat when it is left out.
        return mend(self, draws, readout, held, np.zeros(self.rows.size, dtype=bool))

    def jumps(self, draws: Draws) -> np.ndarray:
        return np.array(self._joined([job.method.jumps(job.draws) for job in self._jobs(draws)]))  # type: ignore[misc]

    def by_group(self, draws: Draws, groups: np.ndarray) -> np.ndarray:
        return np.concatenate([job.method.by_group(job.draws, groups) for job in self._jobs(draws)])

    def paths(
        self, draws: Draws, readouts: Sequence[Readout], normals: np.ndarray
    ) -> list[np.ndarray]:
        jobs = self._jobs(draws, readouts)
        return self._joined([j.method.paths(j.draws, j.readouts, normals[j.which]) for j in jobs])

    def ahead(self, draws: Draws, windows: Windows) -> Ahead:
        if self.moving:
            raise ValueError(
                "x depends on random variables, so which rows come after a cutoff differs between "
                "draws; fix those variables with pm.do, or refit at each cutoff"
            )
        (job,), windows = self._jobs(draws), self._with_fillers(windows)
        error, variance, later = self.method.ahead(job.draws, windows)
        is_row = windows.rows >= self.fillers
        return Ahead(error[:, is_row], variance[:, is_row], later)

    def numbers_in_time_order(self, windows: Windows | None) -> int:
        return self.method.numbers_in_time_order(windows and self._with_fillers(windows))

    def _with_fillers(self, windows: Windows) -> Windows:
        """Return the windows with the fillers in their spans. A filler goes with the next row."""
        if self.padding is None:
            return windows
        x, fillers = self.rows.x, self.padding.x[: self.fillers]
        order = np.argsort(x)
        following = order[np.minimum(np.searchsorted(x[order], fillers), len(x) - 1)]
        rows, cutoffs = [], []
        for cutoff in np.unique(windows.cutoff):
            window = windows.rows[windows.cutoff == cutoff]
            inside = np.flatnonzero((fillers >= x[window].min()) & (fillers <= x[window].max()))
            rows += [inside, window + self.fillers]
            cutoffs.append(np.full(len(inside) + len(window), cutoff))
        passed = np.append(windows.passed[following], windows.passed)
        return Windows(passed, np.concatenate(rows), np.concatenate(cutoffs), windows.cutoffs)
