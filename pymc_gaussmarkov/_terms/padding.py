"""From a process that has an ARIMA to one that the filters can serve.

Two things change. Fillers, which are rows without y, are put before the rows, so that the ARIMA
takes one step a row. And its values before x0 become the coefficients of one more ``Regression``,
so that a wide prior on them need not pass through the filter, where it would cost d³ a row.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_gaussmarkov._inputs.terms import ALL_GROUPS
from pymc_gaussmarkov._processes.base import MOST_STATES
from pymc_gaussmarkov._processes.lags import Lags
from pymc_gaussmarkov._processes.regression import Regression
from pymc_gaussmarkov._support.graphs import Values, current_value, folded, library_of
from pymc_gaussmarkov._terms.state_space import GROUPED
from pymc_gaussmarkov._terms.sums import trace_regression
from pymc_gaussmarkov._terms.terms import Term, TermSum
from pymc_gaussmarkov._terms.tracing import jumping
from pymc_gaussmarkov._terms.values import Inputs, Rows, padded, per_point, rows_of

_FEW_FILLERS = 20_000  # which are worth their cost, since dense transitions take long to compile


def _lags(process: TermSum) -> dict[int, Lags]:
    """Return the orders of each term that needs fillers, by its position."""
    return {i: t.tabled for i, t in enumerate(process.terms) if isinstance(t.tabled, Lags)}


def steps_spanned(term: Term, lags: Lags, rows: Rows) -> float:
    """Return how many steps the term's paths take in all, from their starts to their last rows."""
    series = term.series(rows.group)
    time = pd.Series(lags.times(rows.x, series) if lags.origins else rows.x / lags.step)
    first, last = (time.groupby(series).agg(end) for end in ("min", "max"))
    return float((last - (0 if lags.origins else first) + 1).sum())


def for_these_rows(process: TermSum, rows: Rows | None) -> TermSum:
    """Return the process with each ARMA crossing its gaps in one row, if fillers do not suit it.

    That is so if the rows are random or far apart, if other terms have other steps, or if the ARMA
    is shared by too many groups for one state.
    """
    if not process.needs_fillers:
        return process
    steps = {term.clock.step for term in process.terms if term.clock}
    joint = sum(t.size * (1 if t.levels == ALL_GROUPS else process.groups) for t in process.terms)
    terms = list(process.terms)
    for i, lags in _lags(process).items():
        term = terms[i]
        count = np.inf if rows is None else steps_spanned(term, lags, rows) - rows.size
        is_sparse = rows is None or count > min(
            _FEW_FILLERS + lags.size * rows.size, lags.most_fillers
        )
        is_crowded = term.levels is not None and joint > MOST_STATES // 4
        if lags.can_jump and (is_sparse or is_crowded or len(steps) > 1):
            terms[i] = jumping(term)
        elif rows is None:
            raise ValueError(f"x or group is random, and this {term.label} needs them fixed")
        elif len(steps) > 1:
            raise ValueError(
                f"the terms in discrete time have the steps {sorted(steps)}, and beside this "
                f"{term.label} they must all have one; give the longer step as a lag"
            )
        elif count > lags.most_fillers:
            raise ValueError(
                f"x leaves {count:,.0f} steps of {term.label} without a row, and the limit for its "
                f"lags is {lags.most_fillers:,}; check step=, pass the first x as x0=, and predict "
                "less far ahead"
            )
    return replace(process, terms=tuple(terms))


class Padding:
    """The longer process and rows. It takes tensors, or arrays with a leading axis of draws.

    The fillers cover the ``points`` too, but only the rows follow them in ``x`` and ``group``.
    """

    def __init__(
        self, process: TermSum, x: Values, group: Values, points: Rows | None = None
    ) -> None:
        self.count: Any = 0  # of fillers
        xp = library_of(x, group)
        later = points or Rows(np.zeros(0), np.zeros(0, np.int64))
        self.lags = _lags(process)
        for i, lags in self.lags.items():
            every = Rows(x, group).extended(points and Rows(points.x, points.group))
            series = process.terms[i].series(every.group)
            found = lags.fillers(every.x, every.group, series, self.count, later.size)
            x, group = xp.concatenate([found[0], x]), xp.concatenate([found[1], group])
            self.count = self.count + found[0].shape[0]
        self.x, self.group = x, group

        # Each Regression that is added, with the position of its ARIMA and its parameters' values.
        self.added: list[tuple[Term, int, list[np.ndarray]]] = []
        # Their parameters follow the last one that the process reads, which may be part of a sum.
        first = self.kept = 1 + max((slot.position for _, slot in process.slots()), default=-1)
        for i, lags in self.lags.items():
            if lags.presample:
                start = Regression(sigma=1.0, name=f"the values before x0 of term {i}")
                term, values = trace_regression(start, range(lags.presample), first)
                term = replace(term, levels=process.terms[i].levels, is_wide_start=True)
                self.added.append((term, i, [np.asarray(current_value(v)) for v in values]))
                first += len(values)
        starts = [term for term, *_ in self.added]
        names = process.loaded | {str(term.name) for term in starts}
        self.process = replace(process, terms=(*process.terms, *starts), loaded=names)

    @classmethod
    def of(cls, process: TermSum, inputs: Inputs) -> Padding:
        return cls(process, *rows_of(inputs))

    def responses(self, x: Values, group: Values) -> list[Values]:
        """Return the columns of each added Regression at some points."""
        paths = ((self.lags[i], self.process.terms[i].series(group)) for _, i, _ in self.added)
        return [lags.responses(lags.times(x, series)) for lags, series in paths]

    def pad(self, values: Values, fill: float = 0.0, axis: int = -1) -> Values:
        """Return a tensor with a value for each filler too. A scalar stays a scalar."""
        if not (values := pt.as_tensor(values)).ndim or (
            isinstance(self.count, int) and not self.count
        ):
            return values
        shape = [length or values.shape[i] for i, length in enumerate(values.type.shape)]
        shape[axis] = self.count
        return folded(pt.concatenate([pt.full(shape, fill, "float64"), values], axis=axis))

    def inputs(self, inputs: Inputs, responses: list[Values] | None = None) -> Inputs:
        """Return the inputs for the longer process and rows. The noise may be a matrix."""

        def pad(values: Values, axis: int = 0) -> Values:
            if inputs.is_symbolic:
                return self.pad(values, axis=axis)
            return (
                padded(values.swapaxes(1, 2), self.count, 0).swapaxes(1, 2)
                if axis
                else padded(values, self.count, 0)
            )

        noise = pad(inputs.noise)
        noise = pad(noise, 1) if noise.ndim == 3 - inputs.is_symbolic else noise
        loadings = {name: pad(values) for name, values in inputs.loadings.items()}
        responses = self.responses(self.x, self.group) if responses is None else responses
        padded_inputs = inputs.but(
            parameters=[*inputs.parameters[: self.kept], *self._parameters(inputs)],
            noise=noise,
            offset=pad(inputs.offset),
            axes=self.axes(inputs.axes, 0 if inputs.is_symbolic else 1),
            loadings=self.loadings(inputs, loadings, responses, self.group),
        )
        if not inputs.is_symbolic:
            return padded_inputs
        group = pt.as_tensor(self.group) if inputs.group.ndim else inputs.group
        return padded_inputs.but(x=pt.as_tensor(self.x), group=group)

    def axes(self, axes: Mapping[str, Values], axis: int = 0) -> dict[str, Values]:
        """Return the terms' own axes, on which the fillers stand at the first row."""
        xp = library_of(self.count, *axes.values())
        return {
            name: folded(xp.concatenate([v.take([0], axis).repeat(self.count, axis), v], axis))
            for name, v in zip(
                axes, map(pt.as_tensor if xp is pt else np.asarray, axes.values()), strict=True
            )
        }

    def _sigma0(self, inputs: Inputs, i: int) -> tuple[Values, bool]:
        """Return an ARIMA's ``sigma0``, and whether it has an entry for each path."""
        slot = next(slot for slot in self.process.terms[i].slots if slot.name == "sigma0")
        return inputs.parameters[slot.position], slot.kind == GROUPED

    def _parameters(self, inputs: Inputs) -> Iterator[Values]:
        for _, i, values in self.added:
            *rest, root, mean = (pt.constant(v) if inputs.is_symbolic else v[None] for v in values)
            sigma0, by_path = self._sigma0(inputs, i)
            yield from (*rest, root if by_path else folded(sigma0[..., None] * root), mean)

    def loadings(
        self, inputs: Inputs, given: Mapping[str, Values], responses: list[Values], group: Values
    ) -> dict[str, Values]:
        """Return the ``given`` loadings at some points, with those of the added Regressions."""
        loadings = dict(given)
        for (start, i, _), columns in zip(self.added, responses, strict=True):
            term, (sigma0, by_path) = self.process.terms[i], self._sigma0(inputs, i)
            columns = pt.as_tensor(columns) if inputs.is_symbolic else columns[None]
            if by_path:
                columns = columns * sigma0[..., term.series(group), None]
            if (loading := given.get(term.name or "")) is not None:
                loading = loading[..., term.columns[0]] if term.width else loading
                columns = (
                    columns * (loading if inputs.is_symbolic else per_point(loading))[..., None]
                )
            loadings[str(start.name)] = folded(columns)
        return loadings
