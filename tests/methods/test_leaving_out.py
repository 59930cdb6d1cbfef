"""Each row given the others, where some have no noise, against dense matrices."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._methods import leaving_out
from tests import oracle
from tests.generator import season
from tests.helpers import draws_of
from tests.hierarchy import At, Hierarchy


@pytest.fixture
def passes(monkeypatch):
    """How many rows each pass has left out."""
    counts, turns = [], leaving_out.turns

    def counting(*arguments):
        for turn in turns(*arguments):
            counts.append(len(turn[0]))
            yield turn

    monkeypatch.setattr(leaving_out, "turns", counting)
    return counts


def panel(terms, x, groups, shared=(), noise=0.0):
    rng, group = np.random.default_rng(0), np.arange(groups).repeat(len(x))
    rows = At(np.tile(x, groups), group, {})
    noise = np.resize(noise, len(group))
    h = Hierarchy(terms, dict.fromkeys(shared), rows, None, noise, groups)
    h = replace(h, changes={"own": {"x0": 0.0, "sigma0": 0.0}})
    values, vectors = np.linalg.eigh(h.of_y()[1])
    root = vectors * np.sqrt(np.where(values > 1e-10, values, 0))
    y = h.mean(rows) + root @ rng.normal(size=len(group))
    places = np.column_stack([rows.x, group, noise > 0])
    _, first, twin = np.unique(places, axis=0, return_index=True, return_inverse=True)
    y = np.where(h.of_y()[1].diagonal() > 0, y, h.mean(rows))
    return replace(h, y=np.where(noise > 0, y, y[first][twin]))


def assert_dense(h, found, names=None):
    mean, cov = h.of_y()
    asked = h.rows._replace(names=names)
    prior, cross, own = h.mean(asked), h.cov(asked, h.rows), h.cov(asked, asked)
    for row in range(len(mean)):
        rest = np.delete(np.arange(len(mean)), row)
        weights = np.linalg.pinv(cov[np.ix_(rest, rest)], 1e-12, True) @ cross[row, rest]
        expected = prior[row] + weights @ (h.y - mean)[rest]
        assert_allclose(found.f_mean.squeeze()[row], expected, atol=1e-7)
        expected = own[row, row] - weights @ cross[row, rest]
        assert_allclose(found.f_var.squeeze()[row], expected, atol=1e-7)


@pytest.mark.parametrize("shared", [(), ("week",)])
@pytest.mark.parametrize("noise", [0.0, [0.0, 0.3, 0.0, 0.0, 0.0]])
@pytest.mark.usefixtures("route")
def test_repeats_take_no_passes(shared, noise, passes):
    terms = {"own": oracle.CASES["brownian"], "week": season(7.3, 2)}
    h = panel(terms, np.array([1.0, 1, 1, 2.5, 4, 4, 5, 7.5]), 3, shared, noise=noise)
    assert_dense(h, gm.conditional_moments({}, given="others", model=h.model()))
    found = gm.conditional_moments({}, given="others", component="week", model=h.model())
    assert_dense(h, found, ("week",))
    assert not passes


@pytest.mark.usefixtures("way")
def test_nor_do_known_starts(passes):
    h = panel({"own": oracle.CASES["brownian"]}, np.array([0.0, 1, 2.5, 2.5, 4]), 3)
    assert_dense(h, gm.conditional_moments({}, given="others", model=h.model()))
    assert not passes


def test_a_pass_takes_a_row_from_every_family(passes):
    """Each start gives its pair's level, as the other start does."""
    terms = {"own": oracle.CASES["brownian"], "level": oracle.CASES["constant"]}
    h = panel(terms, np.array([0.0, 1, 2.5]), 2, ("level",))
    rows = At(np.tile(h.rows.x, 10), np.arange(20).repeat(3), {})
    h = replace(h, rows=rows, y=np.tile(h.y, 10), noise=np.zeros(60), groups=20)
    h = replace(h, shared={"level": np.arange(20) // 2})
    found = gm.conditional_moments({}, given="others", component="own", model=h.model())
    assert_dense(h, found, ("own",))
    assert passes == [10] * 6


@pytest.mark.usefixtures("route")
def test_rows_that_are_twins_in_only_some_draws():
    terms = {"own": oracle.CASES["brownian"], "week": season(7.3, 2)}
    h, noises = panel(terms, np.array([1.0, 1, 2.5, 4]), 3, ("week",)), [0.0, 0.2]
    with pm.Model(coords={"g": range(3)}):
        rows = {"noise_sigma": pm.HalfNormal("s"), "observed": h.y, **h.arguments()}
        gm.NoisyGaussMarkov("y", h.process(), h.rows.x, **rows)
        found = gm.conditional_moments(draws_of(s=[noises]), given="others")
    for i, noise in enumerate(noises):
        assert_dense(replace(h, noise=h.noise + noise), found.isel(draw=i))
