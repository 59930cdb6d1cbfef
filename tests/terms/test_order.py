"""The kernel that sorts rows inside a compiled function."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pymc_gaussmarkov._kernels.sorting import sort_rows


@pytest.mark.parametrize("hint", ["right", "stale", "too short"])
def test_rows_are_sorted_by_group_and_x_with_ties_as_given(hint):
    rng = np.random.default_rng(0)
    x, group = rng.integers(9, size=50), rng.integers(4, size=50)
    expected = np.lexsort([x, group])
    hints = {"right": expected, "stale": rng.permutation(50), "too short": np.arange(7)}
    assert_array_equal(sort_rows(x, group, hints[hint]), expected)
