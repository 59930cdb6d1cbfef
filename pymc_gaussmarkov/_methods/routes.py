"""Which terms the filter keeps, and which are regressed. That changes only the cost."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from pymc_gaussmarkov._inputs.terms import ALL_GROUPS
from pymc_gaussmarkov._methods.costs import DataFacts, Route, priced, priced_for_steering, renews
from pymc_gaussmarkov._methods.regression.split import Split, has_one_path, needs_fixed_rows
from pymc_gaussmarkov._methods.sequential import has_innovations
from pymc_gaussmarkov._processes.base import MOST_STATES
from pymc_gaussmarkov._support.notices import warn
from pymc_gaussmarkov._terms.spec import WITHOUT_VARIANCE, Spec
from pymc_gaussmarkov._terms.terms import Term, TermSum

MOST_UNKNOWNS = 3_200  # a regression holds a dozen matrices of unknowns × unknowns

# A route that follows pm.set_data under a compiled function is worth so many times the time of one
# that does not, and so many seconds more.
_STIFF_FACTOR, _STIFF_SECONDS = 4, 0.001
# A root in two stages does not follow the filtered terms' parameters, and so counts as so many
# times its time. Few groups leave those uncertain, and then it may diverge.
_STAGED_FACTOR, _STAGED_FACTOR_FOR_FEW, _FEW_GROUPS = 1.5, 8.0, 8
# A term that the filter keeps is drawn with the whole path, which takes about so many times longer.
_WHOLE_PATH_FACTOR = 10
# A chain takes some 30,000 gradients, so from here on it takes hours.
_SLOW_SECONDS = 0.25
_DENSE_NOISE_SECONDS = 2e-10  # times the cube of the rows


class TooLargeError(ValueError):
    """The model is too large for every route."""


def _stays(term: Term) -> bool:
    """Return whether a term moves in a way that knots cannot hold, and so stays in the filter."""
    return bool(term.tabled or (term.width and not term.space.is_static))


def _splits(process: TermSum, facts: DataFacts) -> Iterator[Split]:
    def those(test: Callable[[Term], bool]) -> set[int]:
        return {i for i, term in enumerate(process.terms) if test(term)}

    static, shared = those(lambda t: t.space.is_static), those(lambda t: t.levels is not None)
    common, packed = those(lambda t: has_one_path(process, t)), those(lambda t: t.is_packed)
    if packed:
        shared -= those(_stays)
    bound = set(process.on_other_axes)
    choices = [set(), shared, packed]
    unloaded = those(lambda t: t.name not in process.loaded and not t.user_defined)
    # Otherwise a row needs the variance of all its group-specific terms.
    if facts.noisy or renews(process) or unloaded - static - shared - bound:
        by_all = those(lambda t: t.levels == ALL_GROUPS)
        choices += [static & common, static & shared, by_all, static, static | shared]
        if static and facts.apart and not (shared or common or bound):
            yield Split(tuple(sorted(static)), apart=True)
        if bound and not any(map(_stays, process.terms)):  # rows that no filter ties are quicker
            choices.append(set(range(len(process.terms))))
    yield from dict.fromkeys(Split(tuple(sorted(choice | bound))) for choice in choices)


def choose_route(process: TermSum, facts: DataFacts) -> Route:
    """Return the cheapest route, raising if the model is too large for all of them."""
    if process.unrolls:
        return priced(process, Split(), facts)
    return _choose(process, facts, priced)


def coefficient_route(process: TermSum, facts: DataFacts, terms: Collection[int]) -> Route:
    """Return the route for draws of some static terms alone."""
    if process.unrolls:
        return choose_route(process, facts)

    def handicap_of(split: Split) -> float:
        return 1.0 if set(terms) <= set(split.regressed) else _WHOLE_PATH_FACTOR

    return _choose(process, facts, priced, handicap_of)


def steering_route(process: TermSum, facts: DataFacts) -> Route:
    """Return the route for a reparametrized path."""
    if has_innovations(process) or (
        process.needs_fillers and not (process.is_shared or facts.axes)
    ):
        return priced_for_steering(process, Split(), facts)
    if process.needs_fillers:
        facts = facts._replace(obstacle="a reparametrized ARIMA needs one state for all the terms")
    handicap = _STAGED_FACTOR if process.groups > _FEW_GROUPS else _STAGED_FACTOR_FOR_FEW

    def handicap_of(split: Split) -> float:
        filtered = [term for i, term in enumerate(process.terms) if i not in split.regressed]
        if not (split.regressed and filtered):
            return 1.0
        # The worst is a regressed level, whose spread follows the scale of a filtered path.
        return _STAGED_FACTOR if any(term.space.is_static for term in filtered) else handicap

    return _choose(process, facts, priced_for_steering, handicap_of)


def colouring_split(process: TermSum, facts: DataFacts) -> Split:
    """Return the split for a non-centred path.

    It takes all that groups share, so that this is worked out once.
    """
    if has_innovations(process) or process.needs_fillers:
        return Split()

    def is_taken(term: Term) -> bool:
        if term.space.is_static and has_one_path(process, term):
            return True
        is_apart = term.levels is not None or term.axis is not None
        return facts.known_rows is not None and is_apart and not _stays(term)

    return Split(tuple(i for i, term in enumerate(process.terms) if is_taken(term)))


def _choose(
    process: TermSum,
    facts: DataFacts,
    price: Callable[[TermSum, Split, DataFacts], Route],
    handicap: Callable[[Split], float] = lambda _: 1.0,
) -> Route:
    """Return the cheapest route, where the time of each counts ``handicap`` times."""
    obstacle, routes, costs = facts.obstacle, [], {}
    is_bound = bool(facts.axes)
    may_hold = is_bound or process.is_shared or any(term.is_packed for term in process.terms)
    unsplit = [] if is_bound else [Split()]
    for split in _splits(process, facts) if obstacle is None else unsplit:
        is_stiff = needs_fixed_rows(process, split)
        if kept := [process.terms[i] for i in split.regressed if _stays(process.terms[i])]:
            name = kept[0].name
            obstacle = f"the shared term {name!r} has long lags, differences or several series"
        elif is_stiff and facts.known_rows is None:
            obstacle = "x or group is random"
        elif may_hold or not (is_stiff and facts.changeable):
            routes.append(route := price(process, split, facts))
            cost = route.seconds
            if is_stiff and facts.changeable:
                cost = _STIFF_FACTOR * cost + _STIFF_SECONDS
            if route.states <= MOST_STATES and route.unknowns <= MOST_UNKNOWNS and cost < np.inf:
                costs[route] = handicap(split) * cost
    if not costs:
        raise _too_large(process, facts, routes, obstacle)
    return _cheapest(costs)


def _cheapest(costs: dict[Route, float]) -> Route:
    return min(costs, key=costs.__getitem__)


def _too_large(
    process: TermSum, facts: DataFacts, routes: Sequence[Route], obstacle: str | None
) -> TooLargeError:
    if facts.axes:
        return _too_many_knots(list(facts.axes), routes, obstacle)
    if packed := [term for term in process.terms if term.is_packed]:
        count = min((r.unknowns for r in routes if r.states <= MOST_STATES), default=0)
        cause = obstacle or f"there are {count:,} unknowns (the limit is {MOST_UNKNOWNS:,})"
        return TooLargeError(
            f"the term {packed[0].name!r} has {packed[0].width:,} columns or labels, which is too "
            f"many for one state (the limit is {MOST_STATES}), and for a regression, because "
            f"{cause}; pass the factor with the most labels as group=, or sample it as offset="
        )
    if obstacle is None:
        least = min(routes, key=lambda route: (route.states > MOST_STATES, route.unknowns))
        obstacle = (
            f"the shared paths have {least.knots:,} distinct x, which make {least.unknowns:,} "
            f"unknowns for {facts.rows:,} rows (the limit is {MOST_UNKNOWNS:,}, or less for long "
            "series)"
        )
    advice = "Round x to fewer distinct values"
    if any(_stays(term) and term.levels is not None for term in process.terms):
        advice = "Take fewer groups, share plainer terms such as gm.BrownianMotion"
    elif obstacle == WITHOUT_VARIANCE:
        advice = "Allow some noise (for a latent path, pass centered=False)"
    return TooLargeError(
        "shared makes too large a model: one state for all the groups would have "
        f"{max(route.states for route in routes):,} entries (the limit is {MOST_STATES}), and the "
        f"groups cannot be taken one by one either, because {obstacle}. {advice}, or sample the "
        "shared path with gm.GaussMarkov and pass it as offset="
    )


def _too_many_knots(
    names: list[str], routes: Sequence[Route], obstacle: str | None
) -> TooLargeError:
    if not routes:
        return TooLargeError(
            f"axes has {names}, which must be taken apart from the other terms, and cannot be "
            f"because {obstacle}; change that, or sample them and pass their sum as offset="
        )
    return TooLargeError(
        f"axes makes an unknown of each distinct value of {names}, in each group that has its own. "
        f"With the other terms those are {min(route.unknowns for route in routes):,}, and the "
        f"limit is {MOST_UNKNOWNS:,}, or less for long series. Round them to some 200 values each, "
        "pass the column with the most values as x, or name in shared= what all groups have alike"
    )


def _advice(spec: Spec, facts: DataFacts, route: Route) -> str:
    process, joint = spec.process, spec.process.without(route.split.regressed).is_shared
    if spec.correlated:
        return "noise_cov is dense; write the errors as a term of the process, such as Matern12"
    if joint and facts.obstacle is not None:
        return f"all linked groups are in one state, because {facts.obstacle}; change that"
    if facts.axes and route.knots > 100:
        return f"the terms' axes have {route.knots:,} distinct values; round them to fewer"
    if route.knots > 100 or joint:
        knots = f"{route.knots:,} distinct x" if route.knots else "many distinct x"
        return f"the shared paths have {knots}; round x to fewer values, or share fewer terms"
    if process.needs_fillers:
        return f"the filter has {route.states} states; for a long season, try a gm.Seasonal"
    if not facts.noisy and not process.unrolls:
        return f"{route.states} states without noise cost their cube; take fewer, or allow noise"
    if route.states > 8 and not any(term.is_packed for term in process.terms):
        return f"the filter has {route.states} states; take fewer harmonics, series or copies"
    if route.unknowns > 100:
        return f"there are {route.unknowns:,} coefficients; take fewer"
    return (
        f"there are {facts.rows:,} rows; average those that are close, "
        "with noise_var= for each mean"
    )


def warn_if_slow(spec: Spec, facts: DataFacts, route: Route) -> None:
    seconds = route.seconds + (_DENSE_NOISE_SECONDS * facts.rows**3 if spec.correlated else 0)
    if seconds > _SLOW_SECONDS:
        warn(
            f"this variable will be slow to sample, at about {float(f'{seconds:.1g}'):g} s for a "
            f"gradient: {_advice(spec, facts, route)}"
        )
