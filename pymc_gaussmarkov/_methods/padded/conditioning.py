"""Conditioning a process that has an ARIMA: another conditioner runs on the padded rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pymc_gaussmarkov._methods.conditioner import (
    Ahead,
    Conditioner,
    Draws,
    HeldOut,
    Moments,
    Readout,
    Rows,
    padded,
)
from pymc_gaussmarkov._methods.gains import Windows
from pymc_gaussmarkov._methods.padded.padding import Padding
from pymc_gaussmarkov._terms.terms import TermSum


class Padded(Conditioner):
    def __init__(
        self, process: TermSum, rows: Rows, new: Rows | None, make: Callable[..., Conditioner]
    ) -> None:
        super().__init__(process, rows, new)
        self.padding = padding = Padding(process, *rows, new)
        self.method = make(padding.process, Rows(padding.x, padding.group), new)
        self.numbers_per_draw = self.method.numbers_per_draw
        self.at_rows = padding.responses(*self.method.rows)
        self.at_points = self.at_rows if new is None else padding.responses(*new)
        self.skipped = padding.count if new is None else 0  # the points that are fillers

    @property
    def normals(self) -> int:  # type: ignore[override]
        return self.method.normals

    @property
    def family(self) -> np.ndarray:
        return self.method.family[self.padding.count :]

    def _draws(self, draws: Draws) -> Draws:
        inputs = self.padding.inputs(draws.inputs, self.at_rows)
        return draws._replace(inputs=inputs, y=padded(draws.y, self.padding.count, 0, np.nan))

    def _readout(self, draws: Draws, readout: Readout) -> Readout:
        given = {name: padded(values, self.skipped, 0) for name, values in readout.loadings.items()}
        group = self.method.points.group
        loadings = self.padding.loadings(draws.inputs, given, self.at_points, group)
        terms = np.append(readout.terms, [readout.terms[i] for _, i, _ in self.padding.added])
        return Readout(terms.astype(bool), loadings, readout.derivative)

    def several(self, draws: Draws, readouts: Sequence[Readout]) -> list[Moments]:
        found = self.method.several(self._draws(draws), [self._readout(draws, r) for r in readouts])
        return [Moments(*(values[:, self.skipped :] for values in own)) for own in found]

    def moments(self, draws: Draws, readout: Readout) -> Moments:
        return self.several(draws, [readout])[0]

    def mean(self, draws: Draws, readout: Readout) -> np.ndarray:
        found = self.method.mean(self._draws(draws), self._readout(draws, readout))
        return found[:, self.skipped :]

    def held_out(self, draws: Draws, readout: Readout, given: str) -> HeldOut:
        held = self.method.held_out(self._draws(draws), self._readout(draws, readout), given)
        return HeldOut(*(values[:, self.skipped :] for values in held))

    def log_density(self, draws: Draws) -> np.ndarray:
        return self.method.log_density(self._draws(draws))[:, self.skipped :]

    def jumps(self, draws: Draws) -> np.ndarray:
        return self.method.jumps(self._draws(draws))[..., self.skipped :]

    def by_group(self, draws: Draws, groups: np.ndarray) -> np.ndarray:
        return self.method.by_group(self._draws(draws), groups)

    def paths(
        self, draws: Draws, readouts: Sequence[Readout], normals: np.ndarray
    ) -> list[np.ndarray]:
        asked = [self._readout(draws, readout) for readout in readouts]
        found = self.method.paths(self._draws(draws), asked, normals)
        return [values[:, self.skipped :] for values in found]

    def _windows(self, windows: Windows) -> Windows:
        """Return the windows with the fillers in their spans. A filler goes with the next row."""
        count, x = self.padding.count, self.rows.x
        fillers, order = self.padding.x[:count], np.argsort(x)
        following = order[np.minimum(np.searchsorted(x[order], fillers), len(x) - 1)]
        rows, cutoffs = [], []
        for cutoff in np.unique(windows.cutoff):
            own = windows.rows[windows.cutoff == cutoff]
            inside = np.flatnonzero((fillers >= x[own].min()) & (fillers <= x[own].max()))
            rows += [inside, own + count]
            cutoffs.append(np.full(len(inside) + len(own), cutoff))
        passed = np.append(windows.passed[following], windows.passed)
        return Windows(passed, np.concatenate(rows), np.concatenate(cutoffs), windows.cutoffs)

    def numbers_in_time_order(self, windows: Windows | None) -> int:
        return self.method.numbers_in_time_order(windows and self._windows(windows))

    def ahead(self, draws: Draws, windows: Windows) -> Ahead:
        longer = self._windows(windows)
        error, variance, later = self.method.ahead(self._draws(draws), longer)
        is_row = longer.rows >= self.padding.count
        return Ahead(error[:, is_row], variance[:, is_row], later)
