"""Which terms the filter keeps, and which are regressed. That changes only the cost."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._inputs.terms import ALL_GROUPS
from pymc_gaussmarkov._methods.looped.arrangement import Arrangement
from pymc_gaussmarkov._methods.regression.design import SEGMENT_ROWS
from pymc_gaussmarkov._methods.regression.split import Split, find_knots, has_one_path
from pymc_gaussmarkov._methods.sequential import has_innovations
from pymc_gaussmarkov._processes.seasonal import MOST_STATES
from pymc_gaussmarkov._support.graphs import Values
from pymc_gaussmarkov._support.notices import warn
from pymc_gaussmarkov._terms.spec import WITHOUT_VARIANCE, Spec
from pymc_gaussmarkov._terms.terms import PRESAMPLE, Term, TermSum

# A regression holds a dozen matrices of unknowns × unknowns, and work for all of one series.
MOST_UNKNOWNS, _MOST_NUMBERS = 3_200, 200_000_000

_UNROLLED_ROW = (0, 15, 40, 90, 215)  # nanoseconds, by the number of states


class TooLargeError(ValueError):
    """The model is too large for every route."""


class DataFacts(NamedTuple):
    """The facts about a variable's data that the choice of route depends on."""

    rows: int
    x: np.ndarray | None  # None if it is random
    group: Values  # an array, or a tensor if it can change
    known_group: np.ndarray | None
    obstacle: str | None = None  # why no term can be regressed
    noisy: bool = True  # every row has noise
    changeable: bool = False  # x or group may be replaced under a compiled function
    apart: bool = True  # whether each group may have a regression of its own
    points: np.ndarray | None = None  # their groups, if it is for a helper
    by_group: bool = False  # the helper leaves out groups


class Route(NamedTuple):
    split: Split
    seconds: float  # for a gradient, or a helper's draw, roughly
    states: int  # of the filter
    knots: int
    unknowns: int


def own_terms(process: TermSum) -> list[int]:
    return [i for i, term in enumerate(process.terms) if term.levels is None]


def needs_fixed_rows(process: TermSum, split: Split) -> bool:
    terms = (process.terms[i] for i in split.regressed)
    return not all(
        t.space.is_static and has_one_path(process, t) and not t.is_packed for t in terms
    )


def _renews(process: TermSum) -> bool:
    """Return whether an ARIMA gives each row a new innovation, which serves as noise does."""
    return any(term.lags and term.levels is None for term in process.terms)


def _stays(term: Term) -> bool:
    """Return whether a term moves in a way that knots cannot hold, and so stays in the filter."""
    return bool(term.tabled or (term.width and not term.space.is_static))


def _splits(process: TermSum, facts: DataFacts) -> Iterator[Split]:
    def those(test: Any) -> set[int]:
        return {i for i, term in enumerate(process.terms) if test(term)}

    static, shared = those(lambda t: t.space.is_static), those(lambda t: t.levels is not None)
    common = those(lambda t: has_one_path(process, t))
    shared -= those(_stays) if any(term.is_packed for term in process.terms) else set()
    choices = [set(), shared, those(lambda t: t.is_packed)]
    if facts.noisy or _renews(
        process
    ):  # otherwise a row needs the variance of all its group-specific terms
        by_all = those(lambda t: t.levels == ALL_GROUPS)
        choices += [static & common, static & shared, by_all, static, static | shared]
        if static and facts.apart and not (shared or common):
            yield Split(tuple(sorted(static)), apart=True)
    yield from dict.fromkeys(Split(tuple(sorted(choice))) for choice in choices)


def _route(process: TermSum, split: Split, facts: DataFacts) -> Route:
    """Estimate the cost of a split.

    The times are fitted to one machine, and only have to rank the routes.
    """
    own, n, group = process.without(split.regressed), facts.rows, facts.known_group
    if group is not None and facts.points is not None:
        group = np.append(group, facts.points)
    d, family = own.size, group
    if own.is_shared:
        fixed = facts.points is not None or needs_fixed_rows(process, split)
        arrangement = Arrangement(own, group if fixed else facts.group)
        d, family = arrangement.size, None if group is None else arrangement.family[group]
    # Without noise, or with an ARIMA's wide start, the loops take the factored form.
    is_plain = (facts.noisy or _renews(own)) and all(t.label != PRESAMPLE for t in own.terms)
    time = n * (_UNROLLED_ROW[d] if own.unrolls else 300 + d**2 * (2.5 if is_plain else 15 + d))
    full = (t for t in own.terms if (t.stepping or t.coupled) and not t.lags)
    time += n * sum(t.size**2 * (20 + t.size) * (3 if t.coupled else 1) for t in full)
    dense = sparse = sets = knots = packed = 0
    for term in (process.terms[i] for i in split.regressed):
        if split.apart or (has_one_path(process, term) and not term.is_packed):
            dense += term.size
        else:
            sparse += term.size * len(np.unique(term.series(group)))
            sets, packed = (
                sets + (1 if term.is_packed else term.size),
                packed + term.size * term.is_packed,
            )
    if split.regressed:
        time += 150_000 + n * (60 + 6 * d**2 + dense * (3 + 0.15 * d * min(d, 12) + 0.1 * dense))
    if split.apart:
        time += len(np.unique(np.asarray(group))) * (8_000 + 30 * dense**2)
    elif needs_fixed_rows(process, split):
        lengths = np.bincount(family[:n])  # type: ignore[index]
        if len(split.regressed) == len(process.terms) and packed:  # the rows are cut anywhere
            lengths = np.full(-(-n // SEGMENT_ROWS), SEGMENT_ROWS)
        reach = np.full(len(lengths), float(sparse if own.is_shared else sets))
        reach += np.minimum(lengths * sets, packed * (not own.is_shared))
        for part in find_knots(process, split, facts.x, facts.known_group):  # type: ignore[arg-type]
            each = len(part.x) / len(np.unique(part.series))
            reach += np.minimum(lengths, len(part.x) if own.is_shared else each)
            knots, sets = knots + len(part.x), sets + 1
            for term in (process.terms[i] for i in part.members):
                time += len(part.x) * each * term.copies * 2 * term.space.size**3
        time += lengths @ reach * 0.25 * d * (d + sets) + n * (8 * d**3 + 15 * sets**2)
        held = lengths.max() * d * (reach.max() / 8 + 5 * d + dense + 32)
        time = time if held <= _MOST_NUMBERS else np.inf
    unknowns = dense + sparse + knots
    if facts.points is not None:  # a variance smooths every column
        time += n * unknowns * (1 + 0.2 * (sets + dense + d**2))
    if facts.by_group and own.is_shared:
        time *= int(np.bincount(arrangement.family[np.unique(np.asarray(group))]).max())
    return Route(split, 1e-9 * (time + 0.15 * unknowns**3), d, knots, unknowns)


def choose_route(process: TermSum, facts: DataFacts) -> Route:
    """Return the cheapest route, raising if the model is too large for all of them."""
    if process.unrolls:
        return _route(process, Split(), facts)
    return _choose(process, facts, _route, lambda _: 1)


def _choose(
    process: TermSum,
    facts: DataFacts,
    priced: Callable[[TermSum, Split, DataFacts], Route],
    handicap: Callable[[Route], float],
) -> Route:
    obstacle, routes = facts.obstacle, []
    may_hold = process.is_shared or any(term.is_packed for term in process.terms)
    for split in _splits(process, facts) if obstacle is None else [Split()]:
        if kept := [process.terms[i] for i in split.regressed if _stays(process.terms[i])]:
            obstacle = (
                f"the shared term {kept[0].name!r} has long lags, differences or several series"
            )
        elif needs_fixed_rows(process, split) and (facts.x is None or facts.known_group is None):
            obstacle = "x or group is random"
        elif may_hold or not (facts.changeable and needs_fixed_rows(process, split)):
            routes.append(priced(process, split, facts))
    costs = {}
    for route in routes:
        if (
            route.states <= MOST_STATES
            and route.unknowns <= MOST_UNKNOWNS
            and route.seconds < np.inf
        ):
            # One that follows pm.set_data under a compiled function is worth some time.
            is_stiff = facts.changeable and needs_fixed_rows(process, route.split)
            costs[route] = handicap(route) * (
                4 * route.seconds + 0.001 if is_stiff else route.seconds
            )
    if costs:
        return _cheapest(costs)
    if packed := [term for term in process.terms if term.is_packed]:
        count = min((r.unknowns for r in routes if r.states <= MOST_STATES), default=0)
        cause = obstacle or f"there are {count:,} unknowns (the limit is {MOST_UNKNOWNS:,})"
        raise TooLargeError(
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
    raise TooLargeError(
        "shared makes too large a model: one state for all the groups would have "
        f"{max(route.states for route in routes):,} entries (the limit is {MOST_STATES}), and the "
        f"groups cannot be taken one by one either, because {obstacle}. {advice}, or sample the "
        "shared path with gm.GaussMarkov and pass it as offset="
    )


def colouring_split(process: TermSum, facts: DataFacts) -> Split:
    """Return the split for a non-centred path.

    It takes all that groups share, so that this is worked out once.
    """
    if has_innovations(process):
        return Split()
    is_known = facts.x is not None and facts.known_group is not None
    return Split(
        tuple(
            i
            for i, term in enumerate(process.terms)
            if (term.space.is_static and has_one_path(process, term))
            or (is_known and term.levels is not None and not _stays(term))
        )
    )


def _steering_route(process: TermSum, split: Split, facts: DataFacts) -> Route:
    route, own = _route(process, split, facts), process.without(split.regressed)
    moving = (term for term in own.terms if not term.space.is_static)
    d, shocks = route.states, sum(1 if term.lags else term.size for term in moving)
    if len(split.regressed) == len(process.terms):
        time = 0.0
    elif has_innovations(own):
        time = 2 * facts.rows * _UNROLLED_ROW[d]
    else:
        time = facts.rows * (300 + 100 * shocks + d**2 * (2 + 0.5 * shocks))
        time = time if facts.rows * d**2 <= _MOST_NUMBERS or not own.is_shared else np.inf
    terms = [process.terms[i] for i in split.regressed]
    normals = route.unknowns + route.knots * sum(t.size for t in terms if not t.space.is_static) / 2
    if terms:
        columns = sum(t.size if t.space.is_static and not t.is_packed else 1 for t in terms)
        time = 100_000 + 2 * time + 4 * facts.rows * columns + normals**2 * (80 + 0.3 * normals)
    return route._replace(seconds=1e-9 * time if route.seconds < np.inf else np.inf)


def steering_route(process: TermSum, facts: DataFacts) -> Route:
    """Return the route for a reparametrized path.

    One joint state is worth some time, since it follows every parameter.
    """
    facts = facts._replace(noisy=True, apart=False)
    if has_innovations(process) or (process.has_lags and not process.is_shared):
        return _steering_route(process, Split(), facts)
    if process.has_lags:
        facts = facts._replace(obstacle="a reparametrized ARIMA needs one state for all the terms")
    return _choose(
        process, facts, _steering_route, lambda route: 1.5 if route.split.regressed else 1
    )


def _cheapest(costs: dict[Route, float]) -> Route:
    return min(costs, key=costs.__getitem__)


# A chain takes some 30,000 gradients, so from here on it takes hours.
_SLOW_SECONDS = 0.25


def _advice(spec: Spec, facts: DataFacts, route: Route) -> str:
    process, joint = spec.process, spec.process.without(route.split.regressed).is_shared
    if spec.correlated:
        return "noise_cov is dense; write the errors as a term of the process, such as Matern12"
    if joint and facts.obstacle is not None:
        return f"all linked groups are in one state, because {facts.obstacle}; change that"
    if route.knots > 100 or joint:
        knots = f"{route.knots:,} distinct x" if route.knots else "many distinct x"
        return f"the shared paths have {knots}; round x to fewer values, or share fewer terms"
    if process.has_lags:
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
    seconds = route.seconds + 2e-10 * facts.rows**3 * spec.correlated
    if seconds > _SLOW_SECONDS:
        warn(
            f"this variable will be slow to sample, at about {float(f'{seconds:.1g}'):g} s for a "
            f"gradient: {_advice(spec, facts, route)}"
        )
