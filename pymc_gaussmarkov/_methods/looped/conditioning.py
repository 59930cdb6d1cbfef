"""Conditioning through the loops: any state, with loadings, shared terms and slopes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.loops import segment as s
from pymc_gaussmarkov._kernels.loops.simulation import simulate
from pymc_gaussmarkov._methods.conditioner import (
    Conditioner,
    Draws,
    HeldOut,
    Moments,
    Readout,
    Whitener,
    refuse_faults,
    with_missing_rows,
)
from pymc_gaussmarkov._methods.filter import Innovations
from pymc_gaussmarkov._methods.leaving_out import mend
from pymc_gaussmarkov._methods.looped.entry_points import run_filter, run_smoother
from pymc_gaussmarkov._methods.looped.slopes import slopes
from pymc_gaussmarkov._methods.looped.tables import Tables
from pymc_gaussmarkov._terms.ports import join
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Rows, per_point
from pymc_gaussmarkov._terms.vectors import packed_draw, state_loadings, vector_mean

# A smoother that has lost digits starts again with more rows in factored form: as many as it
# asks for, and then at least these shares of them. It sees only one segment ahead, so a wide term
# whose loading begins late would otherwise take a pass for each.
_FACTORED_SHARES = (0, 1 / 16, 1 / 4, 1, 1)

# Tied rows with different loadings pin terms down, and a later row can overrule them. A precision
# given the others then has the rounding of that row's, which may be at most so many times larger.
_MOST_PRECISE = 1e9
# The same, where only an ARIMA's wide start predicts a row, as in a season that is seen once.
_MOST_PRECISE_BESIDE_A_START = 100


class Smoothed(NamedTuple):
    """A readout's moments and y's errors. Means and errors have an axis of the data's columns."""

    given_all: Moments
    past: HeldOut
    others: HeldOut  # except at the rows that ``mend`` puts right
    weight: np.ndarray  # of each row's own y in the readout's mean
    gains: np.ndarray  # if asked for: the readout c, and then the filtered P c, in the loops' order


class _Reading(NamedTuple):
    """A readout as more lines of the table, and as entries of the plan."""

    table: np.ndarray
    entries: Sequence[tuple[int, ...]]
    prior_mean: np.ndarray


class Simulating(Conditioner):
    """A conditioner that draws paths by Matheron's rule.

    It draws one from the prior, and moves that by the mean given what it misses y by.
    """

    @cached_property
    def _layers(self) -> list[tuple[list[int], Looped]]:
        """Return a conditioner for each layer and axis, whose terms are a priori one panel."""
        layers = []
        terms = self.process.terms
        for layer, axis in product(self.process.layers, dict.fromkeys(t.axis for t in terms)):
            if not (
                members := [i for i in layer if terms[i].axis == axis and not terms[i].is_packed]
            ):
                continue
            series = terms[members[0]].series
            rows = Rows(self.rows.along(axis), series(self.rows.group))
            new = self.new and Rows(self.new.along(axis), series(self.new.group))
            layers.append((members, Looped(self.process.part(members), rows, new)))
        return layers

    @cached_property
    def normals(self) -> int:  # type: ignore[override]
        shocks = sum(layer.tables.shocks for _, layer in self._layers)
        packed = sum(paths * self.process.terms[i].width for i, paths in self._packed.items())
        return self.rows.size + shocks * self.rows.extended(self.new).size + packed

    @cached_property
    def _packed(self) -> dict[int, int]:
        """Return how many paths each packed term has. Those are drawn without a filter's table."""
        group, terms = self.rows.extended(self.new).group, enumerate(self.process.terms)
        return {i: int(term.series(group).max()) + 1 for i, term in terms if term.is_packed}

    def paths(
        self, draws: Draws, readouts: Sequence[Readout], normals: np.ndarray
    ) -> list[np.ndarray]:
        if draws.inputs.noise.min() == 0:
            self.mean(draws, readouts[0])  # the miss is no data, so check the data here
        for_noise, rest = np.hsplit(normals, [self.rows.size])
        fitted = Readout.fitted(self.process, draws)
        totals = [np.sqrt(per_point(draws.inputs.noise)) * for_noise, *(0.0 for _ in readouts)]
        for members, layer in self._layers:
            share, rest = np.hsplit(rest, [layer.tables.shocks * layer.length])
            asked = [r._replace(terms=r.terms[members]) for r in (fitted, *readouts)]
            totals = [
                a + b for a, b in zip(totals, layer.simulate(draws, asked, share), strict=True)
            ]
        for i, paths in self._packed.items():
            term = self.process.terms[i]
            share, rest = np.hsplit(rest, [paths * term.width])
            for j, readout in enumerate((fitted, *readouts)):
                if readout.terms[i] and not readout.derivative:
                    series = term.series((self.points if j else self.rows).group)
                    given = (
                        readout.loadings[term.name or ""],
                        series,
                        share.reshape(len(share), paths, -1),
                    )
                    totals[j] = totals[j] + packed_draw(term, draws.inputs, *given)
        at_rows, *at_points = totals
        miss = draws._replace(y=draws.y - at_rows, is_data=False)
        pairs = zip(at_points, readouts, strict=True)
        return [prior + self.mean(miss, readout) for prior, readout in pairs]


class Looped(Simulating, Whitener):
    """The conditioner that runs the loops. New points join the rows, as rows without y."""

    def __init__(self, process: TermSum, rows: Rows, new: Rows | None) -> None:
        super().__init__(process, rows, new)
        everything = rows.extended(new)
        self.tables, self.length = Tables(process, *everything), everything.size
        self.order = self.tables.order
        self.at_rows = slice(0, rows.size)
        self.at_points = slice(self.length - self.points.size, self.length)
        self.numbers_per_draw = self.length * (3 * self.tables.lines + 20)

    @property
    def family(self) -> np.ndarray:
        return self.families[self.at_rows]

    @cached_property
    def families(self) -> np.ndarray:
        """Return the family of each row, and then of each new point."""
        return self.order.unsort(self.order.series)

    def _table(self, draws: Draws) -> np.ndarray:
        return self.tables.table(with_missing_rows(draws, self.length - self.rows.size).inputs)

    def _read(self, table: np.ndarray, draws: Draws, readout: Readout, where: slice) -> _Reading:
        """Add a readout's lines to the table. Each term's weight is zero away from ``where``."""
        tables, terms, lines, count = self.tables, self.process.terms, [table], table.shape[1]

        def add(values: np.ndarray) -> int:
            nonlocal count
            line = np.zeros((len(values), values.shape[1], self.length))
            line[..., where] = values
            lines.append(tables.order.sort(line))
            count += values.shape[1]
            return count - values.shape[1]

        vectors = {k: per_point(v) for k, v in readout.loadings.items() if v.ndim < 3}
        weights = {None: np.ones((1, 1))} | vectors
        weight_lines = {name: add(weight[:, None]) for name, weight in weights.items()}
        points, rank = self.rows.extended(self.new).pick(where), tables.order.rank[where]
        entries, prior_mean = [], np.zeros((1, points.size))
        for i in np.flatnonzero(readout.terms):
            name = terms[i].name if terms[i].name in weights else None
            blocks = [block for block in tables.blocks if block.term == i]
            if not (term := terms[i]).width:
                first, factors = weight_lines[name], weights[name][:, None]
            else:
                loading = readout.loadings[term.name or ""]
                factors = state_loadings(term, draws.inputs, loading)
                first = add(factors)
                if not readout.derivative:
                    mean = vector_mean(term, draws.inputs, loading, points.group)
                    prior_mean = prior_mean + mean
            if not readout.derivative:
                means = table[:, [block.mean for block in blocks]][..., rank]
                for copy, b in enumerate(blocks):
                    heads = enumerate(term.columns_of(copy))
                    entries += [(b.layer, b.start + j, 0, first + k, p.ONE) for j, k in heads]
            elif term.root is None:  # a Regression has no slope
                found = slopes(term, draws.inputs, *points)
                means = found[:, :, 0]
                for copy, b in enumerate(blocks):
                    weights_line, weight = add(found[:, copy, 1:]), first + term.columns_of(copy)[0]
                    states = range(term.space.size)
                    entries += [(b.layer, b.start + j, 0, weight, weights_line + j) for j in states]
            else:
                continue
            read = [term.columns_of(copy)[0] for copy in range(len(blocks))] if term.width else [0]
            prior_mean = prior_mean + (factors[:, read] * means).sum(axis=1)
        return _Reading(join(lines, -2), entries, prior_mean * draws.with_mean)

    def _data(self, draws: Draws, columns: np.ndarray | None, members: int) -> np.ndarray:
        """Return y and the columns as ``(draws, 1 + columns, rows)``, in the loops' order."""
        data = draws.y[:, None] if columns is None else join([draws.y[:, None], columns], -2)
        full = np.full((max(members, len(data)), data.shape[1], self.length), np.nan)
        full[..., self.at_rows] = data
        return self.order.sort(full)

    def _result(self, draws: Draws, columns: np.ndarray | None, *, gains: bool) -> np.ndarray:
        table, header = self._table(draws), {p.CENTRED: draws.with_mean, p.GAINS: gains}
        given = self.tables.whole(table, self._data(draws, columns, len(table)), header)
        return run_filter(given)

    def filter(
        self, draws: Draws, columns: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the innovations of y and of any further ``columns``, and their variances S."""
        result = self.order.unsort(self._result(draws, columns, gains=False))
        return result[:, :-1], result[:, -1]

    def innovations(self, draws: Draws) -> Innovations:
        lines, tables = self._result(draws, None, gains=True), self.tables
        refuse_faults(draws, np.isnan(lines[:, 1]))
        return Innovations(lines, tables.motion[1], tables.places, tables.size)

    def prior_mean(self, draws: Draws, readout: Readout) -> np.ndarray:
        mean = self._read(self._table(draws), draws, readout, self.at_points).prior_mean
        refuse_faults(draws, ~np.isfinite(mean))
        return mean

    def smooth(
        self,
        draws: Draws,
        readout: Readout,
        columns: np.ndarray | None = None,
        *,
        gains: bool = False,
        so_far: bool = False,
    ) -> Smoothed:
        """Run the smoother, and return its results at the points.

        With ``so_far``, a row's past includes it.
        """
        table, entries, prior_mean = self._read(self._table(draws), draws, readout, self.at_points)
        data, header = self._data(draws, columns, len(table)), {p.SMOOTHING: 1 + gains}
        header |= {p.CENTRED: draws.with_mean, p.SO_FAR: so_far}
        given = self.tables.whole(table, data, header, entries)
        factored_rows = np.zeros(len(data))
        for share in _FACTORED_SHARES:
            result, out, more = run_smoother(given, factored_rows)
            v, S = result[:, :-1], result[:, -1]
            determined = (S == 0) & ~np.isnan(data[:, 0])
            refuse_faults(draws, ~np.isfinite(S), determined & (v[:, 0] != 0))
            if not np.any(more > factored_rows):
                break
            factored_rows = np.where(
                more > factored_rows, np.maximum(more, share * self.length), factored_rows
            )

        rank = self.order.rank
        out, of_state = np.split(out, [s.MEAN + 3 * data.shape[1]], axis=1)
        out, at_points = out.take(rank[self.at_points], axis=-1), rank[self.at_points]
        mean, past_mean, score = (out[:, line::3] for line in (s.MEAN, s.PAST_MEAN, s.SCORE))
        mean[:, 0] += prior_mean
        past_mean[:, 0] += prior_mean
        variance, weight = np.maximum(out[:, s.VARIANCE], 0.0), out[:, s.WEIGHT]
        refuse_faults(draws, ~np.isfinite(variance + mean[:, 0]))
        # Leaving a row out undoes its weight in the smoothed mean, which only adds variance.
        left_out = reciprocal(out[:, s.HELD_PRECISION])
        error = score * left_out[:, None]
        return Smoothed(
            Moments(mean, variance),
            HeldOut(past_mean, out[:, s.PAST_VARIANCE], v[..., at_points], S[:, at_points]),
            HeldOut(
                mean - weight[:, None] * error, variance + weight**2 * left_out, error, left_out
            ),
            weight,
            of_state,
        )

    def moments(self, draws: Draws, readout: Readout) -> Moments:
        mean, variance = self.smooth(draws, readout).given_all
        return Moments(mean[:, 0], variance)

    def _fix_one_another(self, draws: Draws) -> bool:
        """Return whether other rows fix a row that is no plain repeat, and that the prior leaves
        free.
        """
        if not (fixed := self.solved_rows(draws)).any():
            return False
        return bool((self.filter(draws._replace(y=np.where(fixed, draws.y, np.nan)))[1] > 0).any())

    def lost_to_rounding(self, smoothed: Smoothed, noise: np.ndarray) -> np.ndarray:
        """Return whether each row's precision given the others is, in some draw, lost in another's
        rounding.
        """
        if not self.process.loaded:
            return np.zeros(self.rows.size, dtype=bool)
        order, precision = self.order, reciprocal(smoothed.others.error_variance)
        is_first, is_tied, S = (
            np.isnan(order.x_previous),
            order.x == order.x_previous,
            order.sort(smoothed.past.error_variance),
        )
        most = np.maximum.reduceat(reciprocal(S), np.flatnonzero(is_first), axis=1)
        share = order.sort(precision) * reciprocal(most)[:, np.cumsum(is_first) - 1]
        is_lost = (is_tied | np.roll(is_tied, -1)) & (_MOST_PRECISE * share < 1)
        if any(term.is_wide_start for term in self.process.terms):
            has_little_noise = order.sort(precision * per_point(noise) < 0.01)
            is_lost |= has_little_noise & (_MOST_PRECISE_BESIDE_A_START * share < 1)
        return order.unsort((is_lost & (S > 0)).any(axis=0))

    def held_out(
        self, draws: Draws, readout: Readout, given: str, helper: Conditioner | None = None
    ) -> HeldOut:
        """Condition each row on some others.

        A ``helper`` with the same rows does any passes that hide rows.
        """
        smoothed = self.smooth(draws, readout, so_far=given == "so_far")
        held = smoothed.others if given == "others" else smoothed.past
        held = held._replace(mean=held.mean[:, 0], error=held.error[:, 0])
        if given != "others":
            return held
        lost, exact = self.lost_to_rounding(smoothed, draws.inputs.noise), draws.exact()
        if (exact & (smoothed.past.error_variance == 0)).any() and self._fix_one_another(draws):
            lost |= exact.any(axis=0)
        return mend(helper or self, draws, readout, held, lost)

    def _errors(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """Return the innovations at the rows, and their variances."""
        v, S = self.filter(draws)
        refuse_faults(draws, ~np.isfinite(S), (S == 0) & (v[:, 0] != 0))
        return v[:, 0, self.at_rows], S[:, self.at_rows]

    def log_density(self, draws: Draws) -> np.ndarray:
        v, S = self._errors(draws)
        return HeldOut(v, S, v, S).log_density()

    def white(self, draws: Draws) -> np.ndarray:
        v, S = self._errors(draws)
        return v * np.sqrt(reciprocal(S))

    @property
    def numbers_per_column(self) -> int:
        return 20 * self.length

    def white_columns(self, draw: Draws, columns: np.ndarray) -> np.ndarray:
        (v,), (S,) = self.filter(draw.linear(draw.y), np.nan_to_num(columns)[None])
        return (v[1:] * np.sqrt(reciprocal(S)))[:, self.at_rows]

    def mean_of_columns(self, draw: Draws, readout: Readout, columns: np.ndarray) -> np.ndarray:
        found = self.smooth(draw.linear(draw.y), readout, np.nan_to_num(columns)[None])
        return found.given_all.mean[0, 1:]

    def determined(self, draws: Draws) -> np.ndarray:
        S = self.filter(draws)[1][:, self.at_rows]
        return ((S == 0) & ~np.isnan(draws.y))[np.isfinite(S).all(axis=1)].any(axis=0)

    def simulate(
        self, draws: Draws, readouts: Sequence[Readout], normals: np.ndarray
    ) -> list[np.ndarray]:
        """Draw a path from the prior, less its mean.

        The first readout is at the rows, and the rest are at the points.
        """
        base, results = self._table(draws), []
        normals = normals.reshape(len(normals), self.tables.shocks, self.length)
        for i, readout in enumerate(readouts):
            where = self.at_points if i else self.at_rows
            table, entries, _ = self._read(base, draws, readout, where)
            plan = self.tables.plan({}, {p.READOUTS: entries})
            values = simulate(table, normals, plan, self.tables.places)
            results.append(values[:, self.order.rank[where]])
        return results


def reciprocal(values: np.ndarray) -> np.ndarray:
    """Return 1 / values, and 0 where a value is not positive."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)
