"""Gauss–Markov paths in PyMC: exact, and linear in the data."""

from pymc_gaussmarkov._distributions.conditional import conditional
from pymc_gaussmarkov._distributions.distributions import GaussMarkov, NoisyGaussMarkov
from pymc_gaussmarkov._distributions.reparametrize.model import reparametrize
from pymc_gaussmarkov._formulas.model import from_formula
from pymc_gaussmarkov._formulas.predict import predict
from pymc_gaussmarkov._posterior import pymc_calls as _pymc_calls  # noqa: F401  # its hooks
from pymc_gaussmarkov._posterior.coefficients import add_coefficients
from pymc_gaussmarkov._posterior.impulses import impulse_response
from pymc_gaussmarkov._posterior.likelihood import compute_log_likelihood, drop_missing
from pymc_gaussmarkov._posterior.moments import conditional_moments, conditional_summary
from pymc_gaussmarkov._posterior.plots.path import plot_path
from pymc_gaussmarkov._posterior.plots.residuals import plot_residuals
from pymc_gaussmarkov._posterior.predictive.model import predictive_model
from pymc_gaussmarkov._posterior.residuals import residuals
from pymc_gaussmarkov._posterior.sampling import sample_conditional
from pymc_gaussmarkov._processes.arima import ARIMA, ARMA, stationary_ar
from pymc_gaussmarkov._processes.base import Process
from pymc_gaussmarkov._processes.brownian import (
    BrownianBridge,
    BrownianMotion,
    IntegratedBrownianMotion,
)
from pymc_gaussmarkov._processes.constant import Constant
from pymc_gaussmarkov._processes.custom import CustomProcess
from pymc_gaussmarkov._processes.gp import from_gp
from pymc_gaussmarkov._processes.matern import Matern12, Matern32, Matern52
from pymc_gaussmarkov._processes.ornstein_uhlenbeck import (
    IntegratedOrnsteinUhlenbeck,
    OrnsteinUhlenbeck,
)
from pymc_gaussmarkov._processes.oscillator import DampedOscillator
from pymc_gaussmarkov._processes.regression import Regression
from pymc_gaussmarkov._processes.seasonal import Periodic, Seasonal
from pymc_gaussmarkov._processes.series import VAR, LinearSDE
from pymc_gaussmarkov._processes.stationary import stationary_var
from pymc_gaussmarkov._processes.white_noise import WhiteNoise
from pymc_gaussmarkov._reweighting.backtest import backtest
from pymc_gaussmarkov._reweighting.plot import plot_backtest
from pymc_gaussmarkov._reweighting.update import update
from pymc_gaussmarkov._sampler.sample import sample
from pymc_gaussmarkov._support.version import __version__ as __version__

__all__ = [
    "ARIMA",
    "ARMA",
    "VAR",
    "BrownianBridge",
    "BrownianMotion",
    "Constant",
    "CustomProcess",
    "DampedOscillator",
    "GaussMarkov",
    "IntegratedBrownianMotion",
    "IntegratedOrnsteinUhlenbeck",
    "LinearSDE",
    "Matern12",
    "Matern32",
    "Matern52",
    "NoisyGaussMarkov",
    "OrnsteinUhlenbeck",
    "Periodic",
    "Process",
    "Regression",
    "Seasonal",
    "WhiteNoise",
    "add_coefficients",
    "backtest",
    "compute_log_likelihood",
    "conditional",
    "conditional_moments",
    "conditional_summary",
    "drop_missing",
    "from_formula",
    "from_gp",
    "impulse_response",
    "plot_backtest",
    "plot_path",
    "plot_residuals",
    "predict",
    "predictive_model",
    "reparametrize",
    "residuals",
    "sample",
    "sample_conditional",
    "stationary_ar",
    "stationary_var",
    "update",
]
