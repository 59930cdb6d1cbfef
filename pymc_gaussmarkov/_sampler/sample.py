"""``sample``, which gives a posterior of few unknowns quickly, or hands over to ``pm.sample``."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_gaussmarkov._distributions.reparametrize.model import has_plain_paths, reparametrize
from pymc_gaussmarkov._posterior.choose.query import seed_sequence
from pymc_gaussmarkov._posterior.coefficients import add_coefficients
from pymc_gaussmarkov._posterior.condition.progress import Progress
from pymc_gaussmarkov._posterior.condition.resources import one_blas_thread
from pymc_gaussmarkov._posterior.coordinates import attributes
from pymc_gaussmarkov._sampler.chains import run_chains
from pymc_gaussmarkov._sampler.proposal import Proposal
from pymc_gaussmarkov._sampler.survey import MOST_STARTS
from pymc_gaussmarkov._sampler.target import Target, UnsuitableError
from pymc_gaussmarkov._support.compat import new_trace, posterior_groups, trace_groups
from pymc_gaussmarkov._support.pymc_internals import require_model

_log = logging.getLogger("pymc.gaussmarkov")

# The arguments of pm.sample that we follow, or that say only how NUTS is to run.
_UNDERSTOOD = {"var_names", "initvals", "compile_kwargs", "tune", "target_accept", "max_treedepth"}
_UNDERSTOOD |= {"init", "cores", "blas_cores", "mp_ctx", "nuts", "nuts_sampler"}
_UNDERSTOOD |= {"nuts_sampler_kwargs", "compute_convergence_checks", "progressbar_theme"}


def sample(
    draws: int = 1000,
    *,
    chains: int = 4,
    model: pm.Model | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    **kwargs: Any,
) -> Any:
    """Sample a model in the way that suits it, and add the coefficients that were integrated out.

    A model with a latent path goes through :func:`reparametrize` to NUTS. Otherwise there are often
    a dozen or fewer continuous unknowns. Then it searches for modes from dispersed starts, walks
    out from each, fits a mixture of Student t distributions, and runs independence Metropolis
    chains with that proposal. Their stationary law is exactly the posterior. For any other model,
    or where its checks of the weights, R-hat and the effective draws fail, it says why in a line
    and calls ``pm.sample``.

    Parameters
    ----------
    draws, chains : int
        The draws in each chain, and the number of chains.
    model : Model, optional
        By default, that of the ``with`` block.
    random_seed : int or Generator, optional
        The same seed gives the same draws.
    progressbar : bool, default True
        Show a bar once the chains have run for two seconds.
    **kwargs
        For ``pm.sample``, if it is called. ``var_names``, ``initvals`` and ``compile_kwargs`` count
        in either case. One that asks for what only ``pm.sample`` does, such as ``step``, calls it.

    Returns
    -------
    DataTree or InferenceData
        A trace like that of ``pm.sample``. ``posterior.attrs["sampler"]`` says which ran:
        ``"independence Metropolis"``, ``"NUTS"``, or ``"pm.sample"`` for its other step methods.
    """
    model = require_model(model)
    for name, count in {"draws": draws, "chains": chains}.items():
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise ValueError(f"{name} is {count!r}; pass a whole number, 1 or more")
    options = {"chains": chains, "random_seed": random_seed, "progressbar": progressbar}
    if has_plain_paths(model) and "step" not in kwargs:  # a step method belongs to this very model
        initvals = kwargs.get("initvals")
        if isinstance(initvals, Mapping):
            kwargs["initvals"] = {
                getattr(key, "name", key): value for key, value in initvals.items()
            }
        trace = _by_pymc(reparametrize(model), draws, options | kwargs)
    else:
        trace = _by_either(model, draws, options, kwargs)
    if trace_groups(trace) and kwargs.get("var_names") is None:
        try:
            add_coefficients(
                trace, model=model, random_seed=random_seed, progressbar=bool(progressbar)
            )
        except KeyboardInterrupt:  # as with pm.sample, that must not lose the draws
            _log.warning("gm.sample returns the draws without coefficients; see add_coefficients")
    return trace


def _by_either(model: pm.Model, draws: int, options: dict[str, Any], kwargs: dict[str, Any]) -> Any:
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            return _sample(model, draws, kwargs, **options)
    except np.linalg.LinAlgError:
        _log.warning("gm.sample hands over to pm.sample, because the posterior is degenerate")
    except UnsuitableError as error:
        _log.warning("gm.sample hands over to pm.sample, because %s", error)
    return _by_pymc(model, draws, options | kwargs)


def _by_pymc(model: pm.Model, draws: int, options: dict[str, Any]) -> Any:
    trace = pm.sample(draws=draws, model=model, **options)
    if trace_groups(trace):
        is_nuts = not model.discrete_value_vars and "step" not in options
        trace.posterior.attrs["sampler"] = "NUTS" if is_nuts else "pm.sample"
    return trace


def _sample(
    model: pm.Model,
    draws: int,
    kwargs: dict[str, Any],
    chains: int,
    random_seed: Any,
    progressbar: bool,
) -> Any:
    for name in sorted(kwargs.keys() - _UNDERSTOOD):
        raise UnsuitableError(f"only that takes {name}=")
    if isinstance(kwargs.get("initvals"), list | tuple):
        raise UnsuitableError("only that takes initvals for each chain")
    names = kwargs.get("var_names")
    for name in set(names or ()) - {v.name for v in model.unobserved_RVs}:
        raise ValueError(f"var_names has {name!r}; pass free variables or Deterministics")
    began, rng = time.perf_counter(), np.random.default_rng(seed_sequence(random_seed, "sample"))
    options = kwargs.get("compile_kwargs") or {}
    target = Target(model, kwargs.get("initvals"), int(rng.integers(2**31)), options)
    basis = 0.1 * np.diag(np.maximum(1, 1e-3 * abs(target.start)))
    proposal = Proposal(target, _starts(target, rng), basis, rng, fewest=2 * chains)
    with Progress("Sampling ...", chains * draws, bool(progressbar), way_out=None) as bar:
        found = run_chains(proposal, chains, draws, bar.advance)

    groups = posterior_groups(
        model, target.variables(found.points, names, int(rng.integers(2**31)))
    )
    groups["posterior"].attrs |= attributes() | {
        "sampler": "independence Metropolis",
        "sampling_time": time.perf_counter() - began,
        "evaluations": target.evaluations,
    }
    dims, never = ("chain", "draw"), np.zeros((chains, draws), dtype=bool)
    statistics = {
        "lp": found.heights,
        "accepted": found.has_moved,
        "diverging": never,
    }
    groups["sample_stats"] = xr.Dataset(
        {name: (dims, values) for name, values in statistics.items()},
        {dim: groups["posterior"][dim] for dim in dims},
        attributes(),
    )
    return new_trace(groups)


def _starts(target: Target, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield the model's initial point, and then by turns one that is jittered as NUTS's are, one
    that is jittered thrice as far, and a draw from the prior.
    """
    yield target.start
    prior = iter(target.from_prior(2 * MOST_STARTS, int(rng.integers(2**31))))
    for _ in range(2 * MOST_STARTS):
        near, far, other = target.start + np.c_[[1, 3, 2]] * rng.uniform(
            -1, 1, (3, len(target.start))
        )
        yield from (near, far, next(prior, other))
