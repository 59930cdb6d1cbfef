"""The loops' vectors are the processor's own, so that a small state is padded little."""

from pymc_gaussmarkov._methods.vectors import operations
from pymc_gaussmarkov._sweeps.arithmetic import LANES

load, zeros_for, lanes, padded, dot, add, assign, clear, combine, copy_rows = operations(LANES)
