"""The regression's vectors have 8 lanes on any processor, since that is the side of its tiles."""

from pymc_gaussmarkov._kernels.vectors import operations

LANES = 8
load, zeros_for, lanes, padded, dot, add, assign, clear, combine, copy_rows = operations(LANES)
