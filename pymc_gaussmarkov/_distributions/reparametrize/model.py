"""``reparametrize``, which checks a model, runs the pilot fit and returns a steered copy."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.random_variable import GaussMarkovRV, spec_and_inputs
from pymc_gaussmarkov._distributions.reparametrize.followers import find_followed
from pymc_gaussmarkov._distributions.reparametrize.model_graph import seen_as_a_sum, with_transforms
from pymc_gaussmarkov._distributions.reparametrize.pilot import Pilot
from pymc_gaussmarkov._distributions.transforms import Steering, Whitening
from pymc_gaussmarkov._methods import (
    GraphSystem,
    PseudoObservations,
    Split,
    Summary,
    TooLargeError,
)
from pymc_gaussmarkov._support.notices import waiting_for, warn


def reparametrize(model: pm.Model | None = None) -> pm.Model:
    """A copy of the model in which samplers move each latent path in coordinates that suit it.

    A short pilot fit finds the likelihood's slope and curvature at each point of each path. They
    act as Gaussian observations, and the sampler moves standard normals that map to the path given
    those. The posterior is exactly the original's, however good or bad the pilot is, and the trace
    holds each path under its own name. The original model is not changed.

    Where the pilot fails or finds no information, it warns, and the path is non-centred.

    Parameters
    ----------
    model : Model, optional
        One with at least one unobserved ``GaussMarkov`` variable, and a differentiable likelihood.
        By default, that of the ``with`` block. Of a nested model, the whole is copied.

    Returns
    -------
    Model
        It has the same variables. Sample it as in ``pm.sample(model=gm.reparametrize(model))``.
    """
    if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("there is no model; pass one, or call this inside `with model:`")
    if not hasattr(model, "free_RVs"):
        raise TypeError(f"model is a {type(model).__name__}; pass a pm.Model")
    model = model.root
    paths = {rv.name: rv for rv in model.free_RVs if isinstance(rv.owner.op, GaussMarkovRV)}
    if not paths:
        raise ValueError(
            "model has no latent path, so there is nothing to reparametrize; it is for unobserved "
            "GaussMarkov variables. NoisyGaussMarkov integrates its path out, so just sample that"
        )
    for name, rv in paths.items():
        if not isinstance(model.rvs_to_transforms[rv], Whitening | None):
            raise ValueError(f"{name!r} has a transform, which this would replace; leave it out")

    for one, other in seen_as_a_sum(model, list(paths)):
        warn(
            f"the likelihood sees {one!r} and {other!r} only as a sum, so they will mix badly; "
            "write them as one GaussMarkov whose process is their sum, with loadings= and shared= "
            "as needed, and get each part afterwards with component="
        )

    splits, reasons, transforms = {}, {}, {}
    for name, rv in paths.items():
        try:
            splits[name] = _split(rv)
        except TooLargeError as error:
            reasons[name] = str(error)
    try:
        with np.errstate(all="ignore"):
            transforms = dict(_fit(model, splits)) if splits else {}
    except Exception as error:  # any fault of the model's own comes again when it is sampled
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        reasons |= dict.fromkeys(splits, f"the pilot failed ({cause})")
    for name in [name for name in paths if name not in transforms]:
        reason = reasons.get(name, "the pilot found no information about it in the likelihood")
        warn(f"reparametrize leaves {name!r} in the non-centred form, because {reason}")
        transforms[name] = Whitening(paths[name].owner.op.spec)
    return with_transforms(model, transforms)


def has_plain_paths(model: Model) -> bool:
    """Return whether data bear on latent paths that are all centred or non-centred."""
    paths = [rv for rv in model.root.free_RVs if isinstance(rv.owner.op, GaussMarkovRV)]
    is_plain = all(type(model.rvs_to_transforms[rv]) in (Whitening, type(None)) for rv in paths)
    return is_plain and bool(
        set(paths) & set(ancestors([*model.root.observed_RVs, *model.root.potentials]))
    )


def _split(rv: TensorVariable) -> Split:
    spec, inputs = spec_and_inputs(rv)
    system = GraphSystem(replace(spec, separable=True), inputs, has_batch=rv.ndim > 1)
    return system.steering_split()


def _fit(model: Model, splits: Mapping[str, Split]) -> Iterator[tuple[str, Whitening]]:
    """Run the pilot, and yield a transform for each path that the likelihood informs."""
    with waiting_for("reparametrize is building the functions for its pilot fit ..."):
        pilot = Pilot(model, splits)
    with waiting_for("reparametrize is running its pilot fit, of some hundreds of gradients ..."):
        pilot.run()
    with waiting_for("reparametrize is finding the variables that each path should follow ..."):
        followed, ends = find_followed(pilot, model), pilot.paths.ends
    for i, (name, trial) in enumerate(pilot.trials.items()):
        pseudo = PseudoObservations(*(pt.as_tensor(v).get_value() for v in trial.pseudo))
        summary = trial.summary and Summary(*(pt.as_tensor(v).get_value() for v in trial.summary))
        slopes = (
            leader.slopes[ends[i] : ends[i + 1]].reshape(*pseudo.weighted_mean.shape, -1)
            for leader in followed
        )
        leaders = [f._replace(slopes=s) for f, s in zip(followed, slopes, strict=True) if s.any()]
        if pseudo.curvature.any():
            yield name, Steering(trial.spec, pseudo, trial.split, summary, leaders)
