"""A formula with the table that it was fitted to: it gives the variable, and reads new tables."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_gaussmarkov._distributions.build import UserArguments, build
from pymc_gaussmarkov._formulas import families
from pymc_gaussmarkov._formulas.axes import Column, choose_columns
from pymc_gaussmarkov._formulas.factors import Factors
from pymc_gaussmarkov._formulas.parsing import parse
from pymc_gaussmarkov._formulas.parts import Moving, factor_columns, plan
from pymc_gaussmarkov._formulas.paths import PATHS, smooth_start
from pymc_gaussmarkov._formulas.tables import read_columns, read_numbers, read_table
from pymc_gaussmarkov._inputs.arrays import refuse_rows, to_floats
from pymc_gaussmarkov._priors.hyperpriors import Hyperpriors, storable, unused
from pymc_gaussmarkov._priors.parameters import Chooser, bounds_of
from pymc_gaussmarkov._priors.scales import Scales
from pymc_gaussmarkov._processes.base import Sum
from pymc_gaussmarkov._terms.spec import Reading, TableRows

ROW = "row"
_PARAMETERS = {name: list(inspect.signature(make).parameters)[1:] for name, make in PATHS.items()}


class Formula:
    """What a formula has learnt from its table: the coding, the groups, the axis and the scales."""

    def __init__(self, formula: str, data: Any, family: str, priors: Mapping[str, Any]) -> None:
        self.table, self.family, self.stated = read_table(data), family, dict(priors)
        self.parsed = parsed = parse(formula, list(self.table.columns), _PARAMETERS)
        families.check_family(family, parsed.trials is not None)
        self.name = storable(parsed.response.text)
        y = self._response(self.table)
        # A row that lacks its response and more can be neither fitted nor predicted.
        self.is_kept = ~(
            np.isnan(y) & self.table[list(parsed.columns)].isna().any(axis=1).to_numpy()
        )
        if np.isnan(y).all():
            raise ValueError(f"{self.name} has no values; pass a table with some to fit")
        self.y, self.columns = y[self.is_kept], self.read_columns(self.table, self.is_kept)
        self.parts = plan(parsed, self.columns, ~np.isnan(self.y), {ROW, self.name})
        needing_groups = [
            part.factor for part in self.parts if part.factor and not part.is_intercept
        ]
        self.factors = Factors.fit(factor_columns(self.parts, self.columns), needing_groups)

        self.paths = [part for part in self.parts if isinstance(part, Moving)]
        self.along = choose_columns(self.paths, parsed.blocks, self.columns)
        self.smooths: Sequence[str] = [part.name for part in self.parts if part.is_demeaned]
        self.level = next(filter(None, (part.level for part in self.parts)), None)
        self._refuse_stated_level()
        self.rows = self._rows(self.columns, self.table.index[self.is_kept], self.factors)
        self.scales = self._scales()

    def _refuse_stated_level(self) -> None:
        """Raise for a prior on a coefficient to which a smooth's wide mean would be added."""
        for part in self.parts if self.smooths else ():
            for name in (name for name in part.level_names if name in self.stated):
                raise ValueError(
                    f"priors has {name!r}, but the smooth {self.smooths[0]!r} hands its mean to "
                    "that effect, so the prior would not hold; leave it out, or take walk() or "
                    "trend() in the smooth's place"
                )

    def _response(self, table: pd.DataFrame) -> np.ndarray:
        parsed = self.parsed
        if parsed.response.text in table:
            return families.read_response(
                table[parsed.response.text], parsed.success, self.family, self.name
            )
        columns = pd.DataFrame(
            {k: to_floats(table[k], f"column {k!r}") for k in parsed.response_columns}
        )
        y = families.read_response(parsed.response.of(columns), None, self.family, self.name)
        refuse_rows(
            np.isnan(y) & columns.notna().all(axis=1).to_numpy(),
            y,
            self.name,
            "not a number",
            "mend that row, or make it missing",
        )
        return y

    def read_columns(self, table: pd.DataFrame, is_kept: Any = True) -> pd.DataFrame:
        return read_columns(table, self.parsed.columns, self.parsed.plain_columns, is_kept)

    def offset(self, columns: pd.DataFrame) -> np.ndarray:
        each = (
            read_numbers(offset.of(columns), len(columns), offset.text)
            for offset in self.parsed.offsets
        )
        return sum(each, np.zeros(len(columns)))

    def trials(self, columns: pd.DataFrame) -> np.ndarray:
        if (trials := self.parsed.trials) is None:
            return np.ones(len(columns))
        numbers = read_numbers(trials.of(columns), len(columns), trials.text)
        refuse_rows(
            (numbers < 0) | (numbers % 1 > 0),
            numbers,
            trials.text,
            "no number of trials",
            "pass whole numbers from 0",
        )
        return numbers

    def _rows(self, columns: pd.DataFrame, index: pd.Index, factors: Factors) -> TableRows:
        (points, x), count = self.along[None].read(columns), len(columns)
        codes = factors.codes(factor_columns(self.parts, columns))
        loadings = {}
        for part in self.parts:
            if part.factor and part.factor not in factors.groups:
                loadings[part.name] = factors.indicators(codes, part.factor)
            elif (loading := part.loading(columns)) is not None:
                loadings[part.name] = np.asarray(loading)
        return TableRows(
            index=index,
            points=points,
            x=x,
            group=factors.group(codes) if factors.labels else np.zeros(count, dtype=np.int64),
            loadings=loadings,
            offset=self.offset(columns),
            axes={name: along.read(columns)[1] for name, along in self.along.items() if name},
        )

    def _scales(self) -> Scales:
        is_seen, rows = ~np.isnan(self.y), self.rows
        x, group, y, offset = (
            values[is_seen] for values in (rows.x, rows.group, self.y, rows.offset)
        )
        if self.family == "gaussian":
            return Scales(x, group, y - offset)
        families.check_counts(self.y, trials := self.trials(self.columns), self.family, self.name)
        return Scales(
            x, group, None, families.typical_predictor(self.family, y, trials[is_seen], offset)
        )

    def arguments(self, priors: Hyperpriors, factors: Factors) -> UserArguments:
        """Return the variable's arguments, with the fitted rows among these groups and labels."""
        rows, loadings, shared = self.rows, {}, dict[str, Any]()
        choosers = {name: self._chooser(priors, along) for name, along in self.along.items()}
        chooser = choosers[None]
        codes = factors.codes(factor_columns(self.parts, self.columns))
        terms = [
            term
            for part in self.parts
            for term in part.process(choosers.get(part.name, chooser))._terms
        ]
        for part in self.parts:
            if part.factor is None or part.factor not in factors.groups:
                shared[part.name] = None
            elif not factors.is_own(part.factor):
                shared[part.name] = factors.levels(part.factor)
            if part.factor and part.factor not in factors.groups:
                loadings[part.name] = factors.column(codes, part.factor)
            elif (loading := part.loading(self.columns)) is not None:
                loadings[part.name] = loading
        noise = None
        if self.family == "gaussian":
            noise = {"noise_sigma": self._noise(chooser, shared)}
        group = dim = None
        if factors.labels:
            group = pd.Categorical.from_codes(rows.group, factors.group_labels())
            dim = unused(
                storable(factors.dim),
                {ROW, "x", "chain", "draw", self.name, *(part.name for part in self.parts)},
            )
        axes = {name: along.series(self.columns) for name, along in self.along.items()}
        return UserArguments(
            process=Sum(tuple(terms)),
            x=axes.pop(None),
            group=group,
            group_dim=dim,
            time_unit={name or "x": along.time_unit for name, along in self.along.items()},
            shared=shared if dim else None,
            noise=noise,
            offset=rows.offset if noise and self.parsed.offsets else 0.0,
            loadings=loadings,
            axes=axes,
            design=self,
        )

    def _chooser(self, priors: Hyperpriors, along: Column) -> Chooser:
        points, x = along.read(self.columns)
        scales = replace(self.scales, x=x[~np.isnan(self.y)])
        return Chooser(priors, scales, along.axis, bounds_of(points, x))

    def _noise(self, chooser: Chooser, shared: Mapping[str, Any]) -> Any:
        """Return no noise if an ARIMA gives each row an innovation, and otherwise a hyperprior."""
        cells = (self.rows.group + 1j * self.rows.x)[~np.isnan(self.y)]
        of_each_group = [p for p in self.paths if p.name not in shared or not self.factors.labels]
        if any(p.has_innovations for p in of_each_group) and len(np.unique(cells)) == len(cells):
            return chooser.priors.choose("noise_sigma", 0.0)
        is_followed = any(p.follows_y and p.name not in self.along for p in of_each_group)
        return chooser.noise(is_followed=is_followed)

    @property
    def constant_loadings(self) -> Mapping[str, Any]:
        return {
            part.name: np.ones((1, 1))
            for part in self.parts
            if part.is_intercept and part.factor is None
        }

    def read(self, data: Any, model: pm.Model) -> Reading:
        """Read a table. If it has new groups or labels, the variable is built again with them."""
        table = read_table(data)
        columns = self.read_columns(table)
        for name in (
            k
            for k in columns
            if self.columns[k].dtype.kind in "biuf" and k in self.parsed.plain_columns
        ):
            columns[name] = to_floats(columns[name], f"column {name!r}")
        factors = self.factors.extended(factor_columns(self.parts, columns))
        rows = self._rows(columns, table.index, factors)
        for part in (part for part in self.paths if part.has_start):
            along = self.along.get(part.name, self.along[None])
            (points, x), fitted = along.read(columns), along.read(self.columns)[1]
            start = smooth_start(fitted) if part.is_demeaned else fitted.min()
            fault = f"before the paths' start, {along.axis.show(start)},"
            fix = "fit again with such rows in the table, without a response"
            refuse_rows(x < start, points.values, along.text, fault, fix)
        if factors is self.factors:
            return Reading(rows, self.rows, None)
        given = self.arguments(Hyperpriors(model, stated=self.stated, reuse=True), factors)
        with pm.Model(model=None):  # which has no coordinate of the fitted groups
            variable = build(given, pt.constant(self.y) if given.noise else None, filtered=False)
        return Reading(rows, self._rows(self.columns, self.rows.index, factors), variable)
