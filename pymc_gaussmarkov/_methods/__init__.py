"""The exact methods. The rest of the package takes only these names from them."""

from pymc_gaussmarkov._methods.conditioner import Draws, HeldOut, Moments, Readout
from pymc_gaussmarkov._methods.density import log_density, prior_draw, prior_mean, whitened
from pymc_gaussmarkov._methods.gains import Windows
from pymc_gaussmarkov._methods.prepared import as_draws
from pymc_gaussmarkov._methods.regression.split import Split
from pymc_gaussmarkov._methods.root import Coloured, PseudoObservations, Root, Summary
from pymc_gaussmarkov._methods.routes import TooLargeError
from pymc_gaussmarkov._methods.shortcuts import FilteredForecasts, MomentsByGradient, Shortcut
from pymc_gaussmarkov._methods.system import (
    DrawSystem,
    GraphSystem,
    conditioner_at_the_time,
    determined_rows,
)

__all__ = [
    "Coloured", "DrawSystem", "Draws", "FilteredForecasts", "GraphSystem", "HeldOut", "Moments",
    "MomentsByGradient", "PseudoObservations", "Readout", "Root", "Shortcut", "Split", "Summary",
    "TooLargeError", "Windows", "as_draws", "conditioner_at_the_time", "determined_rows",
    "log_density", "prior_draw", "prior_mean", "whitened",
]  # fmt: skip
