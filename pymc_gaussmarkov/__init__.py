"""Gauss–Markov paths in PyMC: exact, and linear in the data."""

from importlib.metadata import version as _version

from pymc_gaussmarkov._distributions.conditional import conditional
from pymc_gaussmarkov._distributions.distributions import GaussMarkov, NoisyGaussMarkov
from pymc_gaussmarkov._plots import plot_path
from pymc_gaussmarkov._posterior.likelihood import compute_log_likelihood, drop_missing
from pymc_gaussmarkov._posterior.moments import conditional_moments, conditional_summary
from pymc_gaussmarkov._posterior.sampling import sample_conditional
from pymc_gaussmarkov._processes.base import Process
from pymc_gaussmarkov._processes.brownian import (
    BrownianBridge,
    BrownianMotion,
    IntegratedBrownianMotion,
)
from pymc_gaussmarkov._processes.custom import CustomProcess
from pymc_gaussmarkov._processes.gp import from_gp
from pymc_gaussmarkov._processes.matern import Matern12, Matern32, Matern52
from pymc_gaussmarkov._processes.ornstein_uhlenbeck import OrnsteinUhlenbeck
from pymc_gaussmarkov._processes.oscillator import DampedOscillator

__version__ = _version("pymc-gaussmarkov")

__all__ = [
    "BrownianBridge",
    "BrownianMotion",
    "CustomProcess",
    "DampedOscillator",
    "GaussMarkov",
    "IntegratedBrownianMotion",
    "Matern12",
    "Matern32",
    "Matern52",
    "NoisyGaussMarkov",
    "OrnsteinUhlenbeck",
    "Process",
    "compute_log_likelihood",
    "conditional",
    "conditional_moments",
    "conditional_summary",
    "drop_missing",
    "from_gp",
    "plot_path",
    "sample_conditional",
]
