"""The priors of a formula's fixed effects, and of its effects by group."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_gaussmarkov._formulas.parsing import INTERCEPT
from pymc_gaussmarkov._priors.coefficients import (
    at_level,
    fit_of,
    lower_factor,
    spans_a_level,
    wide_prior,
)
from pymc_gaussmarkov._priors.correlations import correlation_root, correlations, pair_labels
from pymc_gaussmarkov._priors.hyperpriors import Hyperpriors
from pymc_gaussmarkov._priors.parameters import Chooser
from pymc_gaussmarkov._priors.scales import column_spreads
from pymc_gaussmarkov._processes.base import Process
from pymc_gaussmarkov._processes.constant import Constant
from pymc_gaussmarkov._processes.regression import Regression
from pymc_gaussmarkov._support.graphs import current_value
from pymc_gaussmarkov._support.notices import warn

FIXED = "fixed"


def _stated(priors: Hyperpriors, key: str, label: str) -> tuple[Any, float]:
    """Return a coefficient's mean and standard deviation. Only a normal one is integrated out."""
    value = priors.read(key, 0.0)
    if value.owner and getattr(value.owner.op, "name", None) == "normal":
        mean, sigma = map(current_value, value.owner.op.dist_params(value.owner))
        return mean, float(sigma)  # type: ignore[arg-type]
    return priors.record(label, value) if value.owner else value.data, 0.0


def fixed_effects(
    table: pd.DataFrame, labels_by_term: Mapping[str, Sequence[str]], chooser: Chooser
) -> Process:
    """Return the coefficients of a table's columns, which are wide unless a prior is stated.

    The wide ones follow the stated ones, so that their own prior keeps its meaning.
    """
    priors, scales, columns = chooser.priors, chooser.scales, table.to_numpy()
    stated = {}
    for term, labels in labels_by_term.items():
        for label in (label for label in labels if label in table):
            priors.offered |= {term, label}
            if keys := [key for key in (label, term) if key in priors.stated]:
                stated[table.columns.get_loc(label)] = _stated(priors, keys[0], label)
    known, rest = list(stated), np.setdiff1d(range(columns.shape[1]), list(stated))
    root, mean, follows = (
        np.zeros((columns.shape[1],) * 2),
        np.zeros(columns.shape[1]),
        np.eye(columns.shape[1])[:, known],
    )
    if len(rest):
        has_level = spans_a_level(columns[:, rest])
        wide = wide_prior(columns[:, rest], centred=not has_level)
        root[np.ix_(rest, rest)] = scales.wide_coefficient * wide.root
        if has_level:
            mean[rest] = at_level(scales.level, columns[:, rest])
            follows[rest] = -fit_of(columns[:, known], columns[:, rest])
        if wide.redundant.any() and not priors.reuse:
            warn(
                "the rows with a response cannot tell the effect of "
                f"{table.columns[rest][wide.redundant][0]!r} from those before it, so its prior "
                "alone bounds it; leave one of them out"
            )
    for (j, (centre, sigma)), way in zip(stated.items(), follows.T, strict=True):
        root[:, j], mean = sigma * way, centre * way + mean
    return Regression(chol=lower_factor(root), mu=mean, name=FIXED)


def group_effects(table: pd.DataFrame, name: str, stem: str, chooser: Chooser) -> Process:
    """Return correlated coefficients for each group, with hyperpriors named after ``stem``.

    The default prior is of the intercept at the columns' means, so their origins do not matter.
    ``<stem>_sigma`` and ``<stem>_corr`` are always of the columns as they are.
    """
    priors, columns, labels = chooser.priors, table.to_numpy(), list(table.columns)
    spreads, k = column_spreads(columns), len(labels)
    if k == 1:
        sigma = chooser.but(per=spreads[0]).scale(f"{stem}_sigma", chooser.scales.spread)
        return Constant(sigma=sigma, name=name)
    names = {key: f"{stem}_{key}" for key in ("sigma", "corr", "partial")}
    priors.offered |= {names["sigma"], names["corr"], *[names["partial"]] * (k > 2)}
    is_centred = labels[0] == INTERCEPT and not priors.stated.keys() & set(names.values())
    prefix = f"{stem}_centred" if is_centred else stem
    pairs, count = {f"{stem}_pair": pair_labels(labels)}, k * (k - 1) // 2
    by_column = chooser.but(per=spreads, copies={name: labels})
    sigma = by_column.scale(f"{prefix}_sigma", chooser.scales.spread)
    is_partial = k > 2 and names["corr"] not in priors.stated
    uniform = pm.Uniform.dist(-1, 1, shape=count)
    partials = priors.choose(
        f"{prefix}_partial" if is_partial else f"{prefix}_corr", uniform, pairs
    )
    if k > 2 and not is_partial and (partials.owner or partials.data.any()):
        raise ValueError(
            f"priors[{names['corr']!r}] is for {count} correlations, which constrain each "
            f"other; pass 0 for none, or a prior on {names['partial']!r}"
        )
    root = sigma[:, None] * correlation_root(partials, k)
    if is_centred:
        back = np.eye(k)
        back[0, 1:] = -columns[:, 1:].mean(axis=0)
        root = (back[:, :, None] * root).sum(axis=1)
        priors.record(names["sigma"], pt.sqrt((root**2).sum(axis=1)), {name: labels})
    if is_centred or is_partial:
        priors.record(names["corr"], correlations(root, k), pairs)
    return Regression(chol=root, name=name)
