"""What must hold for any rows. ``test_environment`` runs this again with the bounds check on."""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import fixed_model, logp_and_gradient, model_logp

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
CLOSE = {"rtol": 1e-8, "atol": 1e-9}
POSITIONS = st.integers(-8, 96).map(
    lambda eighths: eighths / 8
)  # ties and the domain's ends are likely
IN_UNITS_OF_Y = ("mu", "mu0", "mu1", "eta", "sigma", "sigma0", "sigma1")


@dataclass(frozen=True)
class Problem:
    case: oracle.Case
    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray
    group: np.ndarray
    new: np.ndarray

    def rows(self, index):
        return replace(
            self, x=self.x[index], y=self.y[index], noise=self.noise[index], group=self.group[index]
        )

    def model(self, **changes):
        p = self.case.parameters | changes
        process = self.case.build(**{name: np.full(3, value) for name, value in p.items()})
        panel = {"group": self.group, "group_dim": "g", "coords": {"g": range(3)}}
        return fixed_model(process, self.x, self.y, noise_sigma=self.noise, **panel)

    def solve(self, **changes):
        model = self.model(**changes)
        return model_logp(model), gm.conditional_moments(
            {}, self.new, model=model
        ).to_dataarray().values


@st.composite
def problems(draw):
    value = st.one_of(st.floats(-5, 5), st.just(np.nan))
    row = st.tuples(POSITIONS, value, st.floats(0.05, 3), st.integers(0, 2))
    x, y, noise, group = map(
        np.array, zip(*draw(st.lists(row, min_size=1, max_size=20)), strict=True)
    )
    case = oracle.CASES[draw(st.sampled_from(["started_ou", "loose_bridge"]))]
    return Problem(
        case, x, y, noise, group, np.array(draw(st.lists(POSITIONS, min_size=1, max_size=10)))
    )


@pytest.mark.slow
@given(problems())
def test_agreement_with_lemma_1(p):
    logp, moments = p.solve()
    total = 0.0
    for g in range(3):
        own = p.rows(p.group == g)
        mean, cov = oracle.posterior(p.case, own.x, own.y, np.diag(own.noise**2), p.new)
        assert_allclose(moments[:, g], [mean, np.diag(cov)], **CLOSE)
        if not np.isnan(own.y).all():
            total += oracle.logp(
                own.y, p.case.m(own.x), p.case.C(own.x, own.x) + np.diag(own.noise**2)
            )
    assert_allclose(logp, total, **CLOSE)


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        assert_allclose(a, b, **CLOSE)


@pytest.mark.slow
@given(problems(), st.data())
def test_row_order_does_not_matter(p, data):
    assert_same(p.rows(data.draw(st.permutations(range(len(p.x))))).solve(), p.solve())


@pytest.mark.slow
@given(problems(), st.integers(-(10**9), 10**9), st.floats(1e-6, 1e6))
def test_shifting_x_and_scaling_y(p, shift, scale):
    changes = {k: v * scale for k, v in p.case.parameters.items() if k in IN_UNITS_OF_Y}
    changes |= {k: v + shift for k, v in p.case.parameters.items() if k in ("x0", "x1")}
    moved = replace(p, x=p.x + shift, new=p.new + shift, y=p.y * scale, noise=p.noise * scale)
    logp, (mean, variance) = moved.solve(**changes)
    assert_same(
        (logp + np.sum(~np.isnan(p.y)) * np.log(scale), [mean / scale, variance / scale**2]),
        p.solve(),
    )


@pytest.mark.slow
@given(problems())
def test_a_missing_row_is_a_dropped_row_and_more_data_never_raises_a_variance(p):
    twice = p.rows([*range(len(p.x)), 0])
    hidden = replace(twice, x=np.append(p.x, p.new[0]), y=np.append(p.y, np.nan))
    assert_same(hidden.solve(), p.solve())
    more = replace(hidden, y=np.append(p.y, 1.0))
    assert np.all(more.solve()[1][1] <= p.solve()[1][1] * (1 + 1e-12) + 1e-30)


@pytest.mark.slow
@given(problems())
def test_no_call_modifies_its_inputs(p):
    arrays = [p.x, p.y, p.noise, p.group, p.new]
    copies = [array.copy() for array in arrays]
    with p.model():
        gm.sample_conditional({}, p.new, noise_sigma=p.new[None] ** 2, random_seed=1)
        gm.conditional_summary({}, given="others")
        gm.compute_log_likelihood({}, given="past")

        def logp(values):
            process = p.case.process(sigma=values["sigma"])
            dist = gm.NoisyGaussMarkov.dist(
                process, p.x, noise_sigma=values["noise"], group=p.group, group_dim="g"
            )
            return pm.logp(dist, p.y)

        _, gradient = logp_and_gradient(logp, {"sigma": np.ones(3), "noise": p.noise})
    assert all(np.isfinite(value).all() for value in gradient.values())
    for array, copy in zip(arrays, copies, strict=True):
        assert_array_equal(array, copy)
