"""The loops' results in plain JAX, on dense matrices, for the derivatives that no kernel has."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pymc_gaussmarkov._kernels.compiling import TOTAL, Kernel
from pymc_gaussmarkov._kernels.entries import LAYER, I, locate_all
from pymc_gaussmarkov._kernels.loops import plan as p
from pymc_gaussmarkov._kernels.loops import steering
from pymc_gaussmarkov._kernels.loops.factored import DETERMINED
from pymc_gaussmarkov._kernels.loops.passes import filter_rows
from pymc_gaussmarkov._kernels.tolerances import CANCELLED
from pymc_gaussmarkov._methods.looped.entry_points import LoopArguments
from pymc_gaussmarkov._methods.looped.writers import Writer
from pymc_gaussmarkov._sweeps.jax_backend import ratio, root, sweep_in_jax
from pymc_gaussmarkov._sweeps.kernel import argument_names


def result(kernel: Kernel, asked: int, writers: Sequence[Writer], given: LoopArguments) -> Array:
    """Return the kernel's result, computed in plain JAX. The plan must be a NumPy array."""
    member, table = _filter if kernel is filter_rows else _steer, _table(writers, given)
    rows = jax.vmap(lambda data: member(given.plan, (table.T, given.places.T), data))(given.data)
    if not asked & TOTAL:
        return rows
    v, S = rows[0]
    terms = ratio(v * v, S) + jnp.log(jnp.where(S > 0, 2 * np.pi * S, 1.0))
    return jnp.full((1, 1, 1), -0.5 * terms.sum())


def _table(writers: Sequence[Writer], given: LoopArguments) -> Array:
    plan, n = given.plan, given.data.shape[2]
    table = jnp.zeros((plan[0, p.LINES], n))
    sources = given.parameters, given.varying[0], given.xs, given.fixed
    for source, j, line in p.entries_of(plan, p.GIVEN)[:, I : p.B]:
        table = table.at[line].set(sources[source][j])
    entries, x = p.entries_of(plan, p.WRITERS), len(table) - 1 - len(given.places)
    uniform, grouped = 0, entries[:, p.COUNT] @ entries[:, p.UNIFORM]
    for writer, entry, length in zip(writers, entries, given.lengths, strict=True):
        copies, first, features = entry[[p.COUNT, p.FIRST_LINE, p.FEATURE_LINE]]
        each_uniform, each = (np.arange(copies * entry[k]) for k in (p.UNIFORM, p.GROUPED))
        of_row = grouped + each[:, None] * length + given.series[entry[LAYER]]
        ports = {
            "uniform": given.parameters[uniform + each_uniform].reshape(
                copies, entry[p.UNIFORM], 1
            ),
            "grouped": given.parameters[of_row].reshape(copies, entry[p.GROUPED], n),
            "group": np.arange(n),
            "x_previous": table[None, None, x + 1 + entry[LAYER]],
            "x": table[None, None, x],
            "features": table[None, features : features + entry[p.FEATURES]],
        }
        lines = sweep_in_jax(writer.sweep)(*(ports[name] for name in argument_names(writer.sweep)))
        lines = jnp.broadcast_to(lines, (copies, *lines.shape[1:])).reshape(-1, n)
        table = table.at[first : first + len(lines)].set(lines)
        uniform, grouped = uniform + len(each_uniform), grouped + len(each) * length
    return table


def _matrices(plan: np.ndarray, column: Array, places: Array) -> tuple[Array, ...]:
    """Return A, G, w, h and the mean of y at one row."""
    size, shocks = plan[0, p.SIZE], plan[0, p.SHOCK_COUNT]

    def entries(section: int) -> Any:
        layer, i, j, a, b = p.entries_of(plan, section)[:, : p.C].T
        return places[layer], i, j, column[a], column[b]

    (in_A, of_A), (in_h, of_h) = locate_all(
        plan[plan[1, p.A_ENTRIES] : plan[1, p.H_ENTRIES + 1]], places, column
    )
    A, h = jnp.eye(size).at[in_A].set(of_A), jnp.zeros(size).at[in_h].set(of_h)
    start, i, j, a, b = entries(p.SHOCKS)
    G, (used, first) = jnp.zeros((size, shocks)).at[start + i, j].set(a), np.unique(j, True)
    w = jnp.zeros(shocks).at[used].set(b[first])
    *_, means, loadings = entries(p.MEANS)
    return A, G, w, h, means @ loadings


def _factored(
    L: Array, D: Array, A: Array, G: Array, w: Array, h: Array, r: Array
) -> tuple[Array, ...]:
    """Take one row as ``factored.py`` does, and return the next L and D, P h and S."""
    rows, weights, order = jnp.hstack([A @ L, G]), jnp.concatenate([D, w]), jnp.arange(len(D))
    floors = DETERMINED * (rows * rows) @ weights

    def take_out(rows: Array, j: Array) -> Any:
        products = rows @ (rows[j] * weights)
        norm = jnp.where(abs(products[j]) <= floors[j], 0.0, products[j])
        column = jnp.where(order > j, ratio(products, norm), 0.0)
        return rows - column[:, None] * rows[j], (column + (order == j), norm)

    transposed, D = jax.lax.scan(take_out, rows, order)[1]
    g = transposed @ h
    g -= jax.lax.stop_gradient(jnp.where(abs(g) <= CANCELLED * abs(transposed) @ abs(h), g, 0.0))
    parts = jnp.vstack([transposed * (D * g)[:, None], jnp.zeros(len(D))])
    sums = jax.lax.cumsum(parts, reverse=True)
    alpha = jax.lax.cumsum(jnp.append(D * g * g, r), reverse=True)
    transposed = transposed - ratio(g, alpha[1:])[:, None] * sums[1:]
    D = D * jnp.where(alpha[:-1] == 0, 1.0, ratio(alpha[1:], alpha[:-1]))
    return transposed.T, D, sums[0], alpha[0]


def _filter(plan: np.ndarray, rows: Any, data: Array) -> Array:
    size, gains = plan[0, p.SIZE], plan[0, p.GAINS]
    centred, copies = np.arange(len(data)) < plan[0, p.CENTRED], p.entries_of(plan, p.COPIES)

    def step(carry: Any, row: Any) -> Any:
        (L, D, means), (column, places, y) = carry, row
        (A, G, w, h, level), seen = _matrices(plan, column, places), ~jnp.isnan(y[0])
        L, D, k, S = _factored(L, D, A, G, w, h * seen, column[p.NOISE] * seen)
        means, K = means @ A.T, ratio(k, S)
        v = jnp.where(S > 0, y - level * centred - means @ h, 0.0)
        S = jnp.where(seen, S, np.inf if gains else 0.0)
        lines = jnp.concatenate([v, S[None], K[: size * gains], column[copies[:, p.A]]])
        return (L, D, means + v[:, None] * K), lines

    start = jnp.eye(size), jnp.zeros(size), jnp.zeros((len(data), size))
    return jax.lax.scan(step, start, (*rows, data.T))[1].T


def _steer(plan: np.ndarray, rows: Any, data: Array) -> Array:
    def take_in(carry: Any, k: Array) -> Any:
        (omega, xi), q = carry, carry[0] @ k
        precision, pulled = 1 + q @ k, xi @ k
        less = omega - jnp.outer(q, q) / precision, xi - q * pulled / precision
        return less, (k, q, precision, pulled)

    def inform(carry: Any, row: Any) -> Any:
        (omega, xi), (A, G, w, h, _), pseudo = carry, _matrices(plan, *row[:2]), row[2]
        omega, xi = (
            omega + pseudo[steering.CURVATURE] * jnp.outer(h, h),
            xi + pseudo[steering.WEIGHTED_MEAN] * h,
        )
        (omega, xi), shocks = jax.lax.scan(take_in, (omega, xi), (G * root(w)).T, reverse=True)
        return (A.T @ omega @ A, xi @ A), (A, h, (*shocks, pseudo[steering.GIVEN :]))

    def shock(state: Array, of_shock: Any) -> Any:
        k, q, precision, pulled, normal = of_shock
        e = (pulled - q @ state) / precision + normal / jnp.sqrt(precision)
        return state + k * e, 0.5 * jnp.stack([normal**2 - e**2, -jnp.log(precision)])

    def move(state: Array, row: Any) -> Any:
        A, h, shocks = row
        state, totals = jax.lax.scan(shock, A @ state, shocks)
        return state, jnp.append(h @ state, totals.sum(axis=0))

    zeros = jnp.zeros(plan[0, p.SIZE])
    informed = jax.lax.scan(inform, (jnp.diag(zeros), zeros), (*rows, data.T), reverse=True)[1]
    return jax.lax.scan(move, zeros, informed)[1].T
