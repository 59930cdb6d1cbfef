"""A warning for a model that will be slow, with the change that would help."""

from __future__ import annotations

from pymc_gaussmarkov._methods.routes import Route, Situation
from pymc_gaussmarkov._support.notices import warn
from pymc_gaussmarkov._terms.spec import Spec

# A chain takes some 30,000 gradients, so from here on it takes hours.
_SLOW_SECONDS = 0.25


def _advice(spec: Spec, now: Situation, route: Route) -> str:
    process, joint = spec.process, spec.process.without(route.split.regressed).is_shared
    if spec.correlated:
        return "noise_cov is dense; write the errors as a term of the process, such as Matern12"
    if joint and now.obstacle is not None:
        return f"all linked groups are in one state, because {now.obstacle}; change that"
    if route.sites > 100 or joint:
        places = f"{route.sites:,} distinct places" if route.sites else "many distinct places"
        return f"the shared paths have {places}; round x to fewer values, or share fewer terms"
    if not now.noisy and not process.unrolls:
        return f"{route.states} states without noise cost their cube; take fewer, or allow noise"
    if route.states > 8:
        return f"the filter has {route.states} states; take fewer harmonics, or let fewer drift"
    if route.unknowns > 100:
        return f"there are {route.unknowns:,} coefficients; take fewer"
    return (
        f"there are {now.rows:,} rows; average those that are close, with noise_var= for each mean"
    )


def warn_if_slow(spec: Spec, now: Situation, route: Route) -> None:
    seconds = route.seconds + 2e-10 * now.rows**3 * spec.correlated
    if seconds > _SLOW_SECONDS:
        warn(
            f"this variable will be slow to sample, at about {float(f'{seconds:.1g}'):g} s for a "
            f"gradient: {_advice(spec, now, route)}"
        )
