"""Panels with shared and loaded terms, and their answers by Lemma 1 on dense matrices."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pymc as pm

import pymc_gaussmarkov as gm
from tests import oracle


class At(NamedTuple):
    x: np.ndarray
    group: np.ndarray
    loadings: dict
    names: tuple | None = None  # the terms that count, if not all


@dataclass(frozen=True)
class Hierarchy:
    terms: dict  # name: oracle.Case
    shared: dict  # name: None or levels
    rows: At
    y: np.ndarray
    noise: np.ndarray
    groups: int
    changes: dict = field(default_factory=dict)  # name: parameters

    def process(self, **changes):
        own = {name: self.changes.get(name, {}) | changes.get(name, {}) for name in self.terms}
        return sum(case.process(**own[name], name=name) for name, case in self.terms.items())

    def arguments(self):
        return {"group": self.rows.group, "group_dim": "g", "shared": self.shared}

    def model(self, **kwargs):
        arguments = {"loadings": self.rows.loadings, **self.arguments(), **kwargs}
        arguments = arguments if "noise_cov" in kwargs else {"noise_sigma": self.noise} | arguments
        with pm.Model(coords={"g": range(self.groups)}) as model:
            gm.NoisyGaussMarkov("y", self.process(), self.rows.x, observed=self.y, **arguments)
        return model

    def shuffled(self, order):
        x, group, loadings, _ = self.rows
        rows = At(x[order], group[order], {name: z[order] for name, z in loadings.items()})
        return replace(self, rows=rows, y=self.y[order], noise=self.noise[order])

    def weight(self, name, at):
        counts = at.names is None or name in at.names
        return counts * at.loadings.get(name, 1.0) * np.ones(len(at.x))

    def mean(self, at, xp=np, **changes):
        own = {name: self.changes.get(name, {}) | changes.get(name, {}) for name in self.terms}
        return sum(self.weight(k, at) * c.m(at.x, xp, **own[k]) for k, c in self.terms.items())

    def cov(self, a, b, xp=np, **changes):
        total = 0.0
        for name, case in self.terms.items():
            levels = np.arange(self.groups)
            if name in self.shared:
                levels = 0 * levels if self.shared[name] is None else np.array(self.shared[name])
            same = np.equal.outer(levels[a.group], levels[b.group])
            own = self.changes.get(name, {}) | changes.get(name, {})
            weights = self.weight(name, a)[:, None] * self.weight(name, b)
            total = total + same * weights * case.C(a.x, b.x, xp, **own)
        return total

    def of_y(self, errors=None):
        errors = np.diag(self.noise**2) if errors is None else errors
        return self.mean(self.rows), self.cov(self.rows, self.rows) + errors

    def posterior(self, at, errors=None, y=None):
        prior = self.mean(at), self.cov(at, at), self.cov(at, self.rows)
        return oracle.lemma1(self.y if y is None else y, *self.of_y(errors), *prior)


def example(seed=0, exact_rows=()):
    """Five groups on two diets, one of them without rows. x ties within and across groups."""
    rng, n = np.random.default_rng(seed), 26
    group, x = rng.permutation(np.arange(n) % 4), rng.choice([0.0, 1.5, 2.0, 4.5, 7.0, 9.5], n)
    y, noise = np.sin(x) + rng.normal(0, 0.6, n), rng.uniform(0.2, 0.6, n)
    y[[3, 11]] = np.nan
    distinct = np.unique(group + 1j * x, return_index=True)[1]
    noise[distinct[list(exact_rows)]] = 0
    loadings = {"effect": rng.normal(size=n), "slope": rng.normal(size=n)}
    loadings["effect"][:4] = 0
    cases = oracle.CASES
    terms = {
        "trend": cases["integrated"],
        "diet": cases["matern32"],
        "effect": cases["brownian"],
        "own": cases["started_ou"],
        "slope": cases["constant"],
    }
    shared = {"trend": None, "diet": [1, 0, 1, 0, 1], "effect": None}
    return Hierarchy(terms, shared, At(x, group, loadings), y, noise, groups=5)
