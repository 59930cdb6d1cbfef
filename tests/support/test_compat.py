import numpy as np
import pytensor.tensor as pt
from numpy.testing import assert_allclose

from pymc_gaussmarkov._support.compat import function_for_few_calls


def test_long_sums_and_products_are_left_to_numpy_two_at_a_time():
    a, b, c = pt.tensor(dtype="int8", shape=(2,)), pt.tensor(dtype="int8", shape=(2,)), pt.dvector()
    function = function_for_few_calls([a, b, c], [pt.mul(a, b, c), pt.add(a, b, c)])
    assert max(len(node.inputs) for node in function.maker.fgraph.apply_nodes) == 2
    large = np.array([100, -100], dtype="int8")  # in their own type, these would wrap round
    assert_allclose(function(large, large, [0.5, 2.0]), [[5000, 20000], [200.5, -198]])
