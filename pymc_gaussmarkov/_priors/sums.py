"""Default priors for a sum: which term has the level, and what each loading does to a unit."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_gaussmarkov._inputs.terms import ALL_GROUPS
from pymc_gaussmarkov._inputs.vectors import Columns, unpack
from pymc_gaussmarkov._priors.coefficients import (
    at_level,
    lower_factor,
    spans_a_level,
    wide_prior,
)
from pymc_gaussmarkov._priors.hyperpriors import unused, with_labels
from pymc_gaussmarkov._priors.parameters import Chooser
from pymc_gaussmarkov._priors.scales import column_spreads
from pymc_gaussmarkov._priors.series import complete_series
from pymc_gaussmarkov._processes import units
from pymc_gaussmarkov._processes.base import Process, Product, Sum, is_default
from pymc_gaussmarkov._processes.constant import Constant
from pymc_gaussmarkov._processes.regression import Regression
from pymc_gaussmarkov._processes.series import Series


class Roles(NamedTuple):
    """How the rows read the terms, by their names."""

    loadings: Mapping[Any, np.ndarray]  # typical values, as rows × columns
    vectors: Mapping[Any, Columns]
    shared: Mapping[Any, tuple[int, ...]] | None  # None for a single series

    def is_by_label(self, name: str | None) -> bool:
        columns = self.vectors.get(name, Columns())
        return columns.are_labels or columns.is_packed

    def has_one_value(self, term: Process) -> bool:
        """Return whether a term is coefficients that all the rows share, which nothing pools."""
        is_common = self.shared is None or self.shared.get(term.name) == ALL_GROUPS
        is_static = isinstance(term, Constant | Regression)
        return is_static and is_common and not self.is_by_label(term.name)

    def has_level(self, term: Process) -> bool:
        if not (self.has_one_value(term) or term._has_level):
            return False
        loading = self.loadings.get(term.name)
        return loading is None or self.is_by_label(term.name) or spans_a_level(loading)


def needs_data(process: Process) -> bool:
    """Return whether the process leaves out something that is in units of y."""
    in_y = units.Scale | units.Shock | units.Level | units.Width
    return any(isinstance(u, in_y) for leaf in process._leaves for u in leaf._left_out.values())


def complete_sum(
    process: Process, roles: Roles, choosers: Mapping[str | None, Chooser], *, may_add_level: bool
) -> tuple[Process, str | None]:
    """Return the process with nothing left out, and the name of a term that was added, if any.

    The first term that has a level gets that of the data. If none has, a constant is added for it.
    A term with an axis of its own has a chooser under its name.
    """
    terms, added = list(process._terms), None
    carrier = next((i for i, term in enumerate(terms) if roles.has_level(term)), None)
    if carrier is None and may_add_level and needs_data(process):
        added, carrier = unused("level", [term.name for term in terms]), len(terms)
        terms.append(Constant(name=added))
        roles = roles._replace(
            shared=None if roles.shared is None else {**roles.shared, added: ALL_GROUPS}
        )
    # The level is f where the other terms' loadings are zero, which may be far from the rows.
    carrier_name = None if carrier is None else terms[carrier].name
    others = (
        v for k, v in roles.loadings.items() if k != carrier_name and not roles.is_by_label(k)
    )
    reach = 1 + sum(float(np.sum(abs(v.mean(axis=0)) / column_spreads(v))) for v in others)
    stems: list[str] = []
    for i, term in enumerate(terms):
        if not any(leaf._left_out for leaf in term._leaves):
            continue
        chooser = choosers.get(term.name, choosers[None])
        for_term = chooser.but(level=None, reach=reach) if i == carrier else chooser
        if roles.has_one_value(term):
            terms[i] = _wide(term, roles, for_term)
        elif isinstance(term, Series):
            loading, labels = roles.loadings[term.name], roles.vectors[term.name]
            terms[i] = complete_series(term, for_term, loading, labels)
        else:
            terms[i] = _complete_term(term, _beside_loading(for_term, term, roles), stems)
    return Sum(tuple(terms)) if len(terms) > 1 else terms[0], added


def _complete_term(term: Process, chooser: Chooser, stems: list[str]) -> Process:
    """Complete each factor. A product has one size, which the first that lacks its own takes."""
    leaves, has_size = [], False
    for leaf in term._leaves:
        snake_case = re.sub("(?<=[a-z])(?=[A-Z])", "_", leaf._label).lower()
        stems.append(unused(leaf.name or snake_case, stems))
        if has_size and "eta" in leaf._left_out:
            leaf = leaf._with(eta=1.0)
        unitless = chooser.but(per=chooser.scales.spread, copies=None) if has_size else chooser
        has_size |= needs_data(leaf)
        leaves.append(unitless.complete(leaf, stems[-1]))
    return Product(tuple(leaves), checked=True) if isinstance(term, Product) else leaves[0]


def _beside_loading(chooser: Chooser, term: Process, roles: Roles) -> Chooser:
    """Return the chooser for a term whose unit is y over that of its loading."""
    loading, columns = roles.loadings.get(term.name), roles.vectors.get(term.name)
    if loading is None or (columns is not None and columns.are_labels):
        return chooser
    if columns is not None and columns.is_packed:
        return chooser.but(per=abs(unpack(loading)[0]).max() or 1.0)
    spreads, level = column_spreads(loading), np.zeros(loading.shape[1])
    if chooser.level is None and needs_data(term):
        level = at_level(chooser.scales.level, loading)
    if columns is None:
        return chooser.but(per=spreads[0], level=level[0])
    return chooser.but(per=spreads, copies={columns.name: columns}, level=level)


def _wide(term: Process, roles: Roles, chooser: Chooser) -> Process:
    """Return coefficients with a fixed prior, as one value cannot tell its own scale."""
    scales, loading = chooser.scales, roles.loadings.get(term.name)
    width = scales.wide_start if loading is None else scales.wide_coefficient
    loading = np.ones((1, 1)) if loading is None else loading
    root = chooser.reach * width * wide_prior(loading, centred=not spans_a_level(loading)).root
    values = {}
    if chooser.level is None and is_default(term._parameters["mu"]):
        values["mu"] = at_level(scales.level, loading)
    if isinstance(term, Constant):
        return term._with(sigma=abs(root.item()), **{k: v.item() for k, v in values.items()})
    values["chol"], labels = lower_factor(root), roles.vectors[term.name]
    return term._with(**{k: with_labels(pt.constant(v), labels) for k, v in values.items()})
