"""The loops in JAX, on dense matrices. JAX derives their adjoints itself."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymc_gaussmarkov._methods.looped import plan as p
from pymc_gaussmarkov._methods.looped import steering
from pymc_gaussmarkov._methods.looped.covariance import FILTER_RATIO
from pymc_gaussmarkov._methods.looped.factored import CANCELLED, DETERMINED
from pymc_gaussmarkov._methods.looped.kernels import FILTER
from pymc_gaussmarkov._methods.looped.segment import ROUNDING

Routine = Callable[[Any, Any, Any], Any]  # from the table, the data and the places to the result


def as_forward(routine: Routine) -> Callable[..., Any]:
    return lambda table, data, _, places, wary: (routine(table, data, places), np.zeros((1,) * 4))


def _adjoints(routine: Routine, seed: Any, places: Any, table: Any, data: Any) -> Any:
    import jax

    result, pull = jax.vjp(lambda table, data: routine(table, data, places), table, data)
    return *pull(seed), result


def as_backward(routine: Routine) -> Callable[..., Any]:
    def backward(table: Any, data: Any, tape: Any, seed: Any, plan: Any, places: Any) -> Any:
        return _adjoints(routine, seed, places, table, data)[:2]

    return backward


def as_tangents(routine: Routine) -> Callable[..., Any]:
    import jax

    def tangents(table: Any, data: Any, seed: Any, *rest: Any) -> Any:
        *ways, _, places = rest
        return jax.jvp(partial(_adjoints, routine, seed, places), (table, data), tuple(ways))[1]

    return tangents


def routine_in_jax(name: str, plan: np.ndarray) -> Routine:
    import jax
    import jax.numpy as jnp

    member = partial(_filter if name == FILTER else _steer, plan)

    def routine(table: Any, data: Any, places: Any) -> Any:
        table, data, places = map(jnp.asarray, (table, data, places))
        if len(data) == 1:
            return member(table[0], data[0], places)[None]
        return jax.lax.map(lambda one: member(table[0], one, places), data)

    return routine


def _ratio(a: Any, b: Any) -> Any:
    import jax.numpy as jnp

    return jnp.where(b == 0, 0.0, a / jnp.where(b == 0, 1.0, b))


def _matrices(plan: np.ndarray, line: Any, place: Any) -> tuple[Any, ...]:
    """A, G, w, h and the mean at one row, from its column of the table."""
    import jax.numpy as jnp

    size, shocks = plan[0, p.SIZE], plan[0, p.SHOCK_COUNT]

    def entries(section: int) -> Any:
        layer, i, j, a, b = plan[plan[1, section] : plan[1, section + 1], : p.C].T
        return place[layer], i, j, line[a], line[b]

    start, i, j, a, _ = entries(p.MOVES)
    forward = jnp.eye(size).at[start + i, start + j].set(a)
    start, i, j, a, b = entries(p.SHOCKS)
    columns = jnp.zeros((size, shocks)).at[start + i, j].set(a)
    used, first = np.unique(j, return_index=True)
    weights = jnp.zeros(shocks).at[used].set(b[first])
    start, i, _, a, _ = entries(p.SENSORS)
    sensor = jnp.zeros(size).at[start + i].set(a)
    *_, a, b = entries(p.MEANS)
    return forward, columns, weights, sensor, a @ b


def _in_covariance_form(P: Any, A: Any, G: Any, w: Any, h: Any, r: Any) -> Any:
    """The next state, P h, S, and whether the digits were kept."""
    P = A @ P @ A.T + (G * w) @ G.T
    k = P @ h
    S = h @ k + r
    kept = (h * h) @ P.diagonal() <= FILTER_RATIO * r
    P = P - _ratio(k, S)[:, None] * k
    return 0.5 * (P + P.T), k, S, kept


def _in_factored_form(state: Any, A: Any, G: Any, w: Any, h: Any, r: Any) -> Any:
    import jax
    import jax.numpy as jnp

    L, D = state
    rows, weights, order = jnp.hstack([A @ L, G]), jnp.concatenate([D, w]), jnp.arange(len(D))
    floors = DETERMINED * (rows * rows) @ weights

    def take_out(rows: Any, j: Any) -> Any:
        products = rows @ (rows[j] * weights)
        norm = jnp.where(abs(products[j]) <= floors[j], 0.0, products[j])
        column = jnp.where(order > j, _ratio(products, norm), 0.0)
        return rows - column[:, None] * rows[j], (column + (order == j), norm)

    transposed, D = jax.lax.scan(take_out, rows, order)[1]
    g = transposed @ h
    least = DETERMINED * D @ (transposed * transposed) @ (h * h)
    is_rounding = abs(g) <= CANCELLED * abs(transposed) @ abs(h)
    is_rounding |= (D != 0) & (D * g * g <= least) & (r <= least)
    g -= jax.lax.stop_gradient(jnp.where(is_rounding, g, 0.0))
    parts = jnp.vstack([transposed * (D * g)[:, None], jnp.zeros(len(D))])
    sums = jax.lax.cumsum(parts, reverse=True)
    alpha = jax.lax.cumsum(jnp.append(D * g * g, r), reverse=True)
    transposed = transposed - _ratio(g, alpha[1:])[:, None] * sums[1:]
    D = D * jnp.where(alpha[:-1] == 0, 1.0, _ratio(alpha[1:], alpha[:-1]))
    return (transposed.T, D), sums[0], alpha[0], True


def _filter(plan: np.ndarray, table: Any, data: Any, places: Any) -> Any:
    """The whole series takes the factored form if any row needs it."""
    import jax
    import jax.numpy as jnp

    size, centred = plan[0, p.SIZE], np.arange(len(data)) < plan[0, p.CENTRED]

    def step(form: Any, carry: Any, row: Any) -> Any:
        (state, means), (line, y, place) = carry, row
        A, G, w, h, level = _matrices(plan, line, place)
        seen, r = ~jnp.isnan(y[0]), line[p.NOISE]
        state, k, S, kept = form(state, A, G, w, h * seen, r * seen)
        means, y, levels = means @ A.T, jnp.where(seen, y, 0.0), level * centred
        prediction, K = means @ h, _ratio(k, S)
        v = (y - levels) - prediction
        agrees = (S == 0) & (abs(v) <= ROUNDING * (abs(levels) + abs(means) @ abs(h)))
        v = jnp.where(seen & ~agrees, v, 0.0)
        S = jnp.where((r >= 0) & jnp.isfinite(r + level), S, jnp.nan)
        lines = jnp.concatenate([v, S[None], K[: size * plan[0, p.GAINS]]])
        return (state, means + v[:, None] * K), (lines, kept)

    def run(form: Any, state: Any, table: Any) -> Any:
        start, rows = (state, jnp.zeros((len(data), size))), (table.T, data.T, places.T)
        return jax.lax.scan(jax.checkpoint(partial(step, form)), start, rows)[1]

    def plain(table: Any) -> Any:
        return run(_in_covariance_form, jnp.zeros((size, size)), table)

    def factored() -> Any:
        return run(_in_factored_form, (jnp.eye(size), jnp.zeros(size)), table)[0]

    # The trial is not differentiated, since a form that has lost its digits may give NaN.
    kept = jax.lax.stop_gradient(plain(jax.lax.stop_gradient(table))[1]).all()
    return jax.lax.cond(kept, lambda: plain(table)[0], factored).T


def _steer(plan: np.ndarray, table: Any, data: Any, places: Any) -> Any:
    import jax
    import jax.numpy as jnp

    size, rows = plan[0, p.SIZE], (table.T, data.T, places.T)

    def matrices(line: Any, place: Any) -> tuple[Any, ...]:
        A, G, w, h, _ = _matrices(plan, line, place)
        return A, (G * jnp.where(w > 0, jnp.sqrt(jnp.where(w > 0, w, 1.0)), 0.0)).T, h

    def take_out(carry: Any, k: Any) -> Any:
        omega, xi = carry
        q = 0.5 * (omega + omega.T) @ k
        precision, pulled = 1 + q @ k, xi @ k
        carry = omega - jnp.outer(q, q) / precision, xi - q * pulled / precision
        return carry, (q, precision, pulled)

    def inform(carry: Any, row: Any) -> Any:
        (omega, xi), (line, own, place) = carry, row
        A, shocks, h = matrices(line, place)
        carry = omega + own[steering.STIFFNESS] * jnp.outer(h, h), xi + own[steering.PULL] * h
        (omega, xi), advice = jax.lax.scan(take_out, carry, shocks, reverse=True)
        return (A.T @ omega @ A, xi @ A), advice

    def put_in(state: Any, shock: Any) -> Any:
        k, given, q, precision, pulled = shock
        mean, root = (pulled - q @ state) / precision, jnp.sqrt(precision)
        if plan[0, p.UNSTEERING]:
            return state + k * given, (given - mean) * root
        e = mean + given / root
        return state + k * e, jnp.stack([(given - e) * (given + e) / 2, -jnp.log(root)])

    def move(state: Any, row: Any) -> Any:
        (line, own, place), advice = row
        A, shocks, h = matrices(line, place)
        state, found = jax.lax.scan(put_in, A @ state, (shocks, own[steering.GIVEN :], *advice))
        return state, found if plan[0, p.UNSTEERING] else jnp.append(h @ state, found.sum(axis=0))

    start = jnp.zeros((size, size)), jnp.zeros(size)
    informed = jax.lax.scan(inform, start, rows, reverse=True)[1]
    return jax.lax.scan(move, jnp.zeros(size), (rows, informed))[1].T
