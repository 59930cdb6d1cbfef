"""The loops' vectors are the processor's own, so that a small state is padded little."""

from pymc_gaussmarkov._methods.vectors import operations
from pymc_gaussmarkov._support.native import has_wide_vectors

LANES = 8 if has_wide_vectors() else 4
load, zeros_for, lanes, padded, dot, add, assign, clear, combine, copy_rows = operations(LANES)
