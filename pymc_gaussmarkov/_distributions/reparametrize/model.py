"""``reparametrize``."""

from __future__ import annotations

import numpy as np
import pymc as pm

from pymc_gaussmarkov._distributions.random_variable import GaussMarkovRV, spec_and_inputs
from pymc_gaussmarkov._distributions.reparametrize.copies import with_transforms
from pymc_gaussmarkov._distributions.reparametrize.pilot import Advice, Pilot
from pymc_gaussmarkov._distributions.transforms import Steering, Whitening
from pymc_gaussmarkov._methods.looped.arrangement import Arrangement
from pymc_gaussmarkov._processes.seasonal import MOST_STATES
from pymc_gaussmarkov._support.notices import warn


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

    reasons = {
        name: "its groups are too many for one state"
        for name in paths
        if _is_too_large(paths[name])
    }
    advice: dict[str, Advice] = {}
    if names := [name for name in paths if name not in reasons]:
        try:
            with np.errstate(all="ignore"):
                advice = dict(zip(names, Pilot(model, names).run(), strict=True))
        except Exception as error:  # any fault of the model's own comes again when it is sampled
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            reasons |= dict.fromkeys(names, f"the pilot failed ({cause})")
    for name in [name for name, own in advice.items() if not own.guide.stiffness.any()]:
        reasons[name] = "the pilot found no information about it in the likelihood"
        del advice[name]

    transforms = {name: Whitening(paths[name].owner.op.spec) for name in reasons}
    for name, reason in reasons.items():
        warn(f"reparametrize leaves {name!r} in the non-centred form, because {reason}")
    for name, own in advice.items():
        transforms[name] = Steering(paths[name].owner.op.spec, own.guide, own.slopes)
    return with_transforms(model, transforms, {name: own.followed for name, own in advice.items()})


def _is_too_large(rv: pm.Distribution) -> bool:
    spec, inputs = spec_and_inputs(rv)
    return spec.process.is_shared and Arrangement(spec.process, inputs.group).size > MOST_STATES
