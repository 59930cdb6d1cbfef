"""The pilot: pseudo-observations for each latent path, from the likelihood's slope and curvature.

It takes turns between two fits. Newton's method finds the paths' mode for the other unknowns, and
those are fitted to the steered model's logp, averaged over a few normals: a variational bound.
Normals of zero would not do, nor would a joint mode. They lead to where some scale collapses.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.optimize import minimize

from pymc_gaussmarkov._distributions.reparametrize.copies import with_transforms
from pymc_gaussmarkov._distributions.transforms import Steering
from pymc_gaussmarkov._methods.filter import Guide
from pymc_gaussmarkov._support.compat import function_for_few_calls
from pymc_gaussmarkov._support.graphs import current_shape

_ROUNDS, _NEWTON_STEPS, _PROBES = 8, 30, 4
_MOST_FOLLOWED = 64  # numbers
_STEP = 1e-5


class Advice(NamedTuple):
    """For one path: its guide, and how the pull changes with the variables that it follows."""

    guide: Guide
    followed: list[str]
    slopes: np.ndarray | None


class _Trial(Steering):
    """Its guide is the variable's further inputs, so that the pilot can change it."""

    def _guide(self, value: Any, inputs: Sequence[Any]) -> Guide:
        return Guide(*self._further(inputs))


class _Packing:
    """Several arrays as one vector."""

    def __init__(self, shapes: Sequence[Any]) -> None:
        self.shapes, self.ends = shapes, np.cumsum([0, *(np.prod(s, dtype=int) for s in shapes)])

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        parts = zip(self.ends, self.ends[1:], self.shapes, strict=False)
        return [vector[start:end].reshape(shape) for start, end, shape in parts]

    @staticmethod
    def join(arrays: Sequence[Any]) -> np.ndarray:
        return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])


class Pilot:
    """All the paths are one vector f, and all the other continuous unknowns one vector θ."""

    def __init__(self, model: Any, names: Sequence[str]) -> None:
        self.model, self.names, self.rng = model, names, np.random.default_rng(0)
        self.paths = _Packing([current_shape(model.named_vars[name]) for name in names])
        self.shared = [
            Guide(*(pytensor.shared(np.zeros(s), shape=s) for _ in "ab")) for s in self.paths.shapes
        ]
        specs = (model.named_vars[name].owner.op.spec for name in names)
        trials = {name: _Trial(spec, None) for name, spec in zip(names, specs, strict=True)}
        steered = with_transforms(model, trials, dict(zip(names, self.shared, strict=True)))
        plain = with_transforms(model, dict.fromkeys(names))

        self.others = [rv for rv in model.free_RVs if rv.name not in names]
        self.moving = [rv for rv in self.others if rv.dtype.startswith("float")]
        start = _initial_values(steered, [rv.name for rv in self.others])
        self.fixed = [start[rv.name] for rv in self.others if rv not in self.moving]
        self.unknowns = _Packing([start[rv.name].shape for rv in self.moving])
        self.theta = self.unknowns.join([start[rv.name] for rv in self.moving])

        paths = steered.replace_rvs_by_values([steered.named_vars[name] for name in names])
        self._path = self._function(steered, paths)
        self._logp = self._with_gradient(steered, steered.logp(), [rv.name for rv in self.moving])
        readers = [rv for rv in plain.basic_RVs if rv.name not in names] + list(plain.potentials)
        likelihood = plain.logp(readers) if readers else pt.zeros(())
        self._likelihood = self._with_gradient(plain, likelihood, names)
        self.guide = Guide(*np.zeros((2, self.paths.ends[-1])))

    def _function(self, model: Any, outputs: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
        """Of θ and of the paths' own value variables."""
        order = [*self.moving, *(rv for rv in self.others if rv not in self.moving)]
        names = [*(rv.name for rv in order), *self.names]
        inputs = [model.rvs_to_values[model.named_vars[name]] for name in names]
        function = function_for_few_calls(inputs, outputs)
        return lambda theta, own: function(
            *self.unknowns.split(theta), *self.fixed, *self.paths.split(own)
        )

    def _with_gradient(self, model: Any, logp: Any, names: Sequence[str]) -> Callable[..., Any]:
        values = [model.rvs_to_values[model.named_vars[name]] for name in names]
        logp = pm.pytensorf.rewrite_pregrad(logp)
        function = self._function(
            model, [logp, *pt.grad(logp, values, disconnected_inputs="ignore")]
        )

        def both(theta: np.ndarray, own: np.ndarray) -> tuple[float, np.ndarray]:
            value, *gradient = function(theta, own)
            slope = _Packing.join(gradient)
            return (
                (float(value), slope)
                if np.isfinite(value + slope.sum())
                else (-np.inf, 0 * np.nan_to_num(slope))
            )

        return both

    def _set(self, guide: Guide) -> None:
        self.guide = guide
        for shared, *own in zip(self.shared, *map(self.paths.split, guide), strict=True):
            for variable, values in zip(shared, own, strict=True):
                variable.set_value(values)

    def _draw(self, normals: np.ndarray | None = None) -> np.ndarray:
        normals = np.zeros(self.paths.ends[-1]) if normals is None else normals
        return _Packing.join(self._path(self.theta, normals))

    def _slope(self, f: np.ndarray) -> np.ndarray:
        return self._likelihood(self.theta, f)[1]

    def _linearise(self, points: Sequence[np.ndarray], probes: int) -> Guide:
        """Random signs pick out the Hessian's diagonal, and exactly so if it has nothing else."""
        slopes, curvatures = [self._slope(f) for f in points], []
        for f, slope in zip(points, slopes, strict=True):
            size = _STEP * max(np.std(f), 1e-3 * np.abs(f).max()) or _STEP
            for step in size * self.rng.choice([-1.0, 1.0], (probes, len(f))):
                curvatures.append((slope - self._slope(f + step)) / step)
        stiffness = np.maximum(np.mean(curvatures, axis=0), 0.0)
        return Guide(stiffness, np.mean(slopes, axis=0) + stiffness * np.mean(points, axis=0))

    def _find_mode(self) -> np.ndarray:
        """The prior adds −a · (f − m) / 2, where a = K⁻¹ (f − m) is η − λ f at a guide's mean."""
        guide, f = self.guide, self._draw()
        self._set(Guide(*np.zeros((2, len(f)))))
        mean, a = self._draw(), guide.pull - guide.stiffness * f

        def height(f: np.ndarray, a: np.ndarray) -> float:
            return self._likelihood(self.theta, f)[0] - 0.5 * a @ (f - mean)

        best = height(f, a)
        if not best > -np.inf:
            f, a, best = mean, 0 * a, height(mean, 0 * a)
        if not best > -np.inf:
            raise FloatingPointError(
                "the likelihood or its gradient is not finite at the prior mean"
            )
        for _ in range(_NEWTON_STEPS):
            self._set(self._linearise([f], _PROBES))
            target = self._draw()
            f_way, a_way = target - f, self.guide.pull - self.guide.stiffness * target - a
            shares = (2.0**-k for k in range(30))
            tries = ((height(f + s * f_way, a + s * a_way), s) for s in shares)
            found, share = next(((h, s) for h, s in tries if h > best), (best, 0.0))
            f, a, gain, best = f + share * f_way, a + share * a_way, found - best, found
            if gain < 0.05:
                break
        # Whatever Newton's last step was, the guide's mean is now f.
        stiffness = self._linearise([f], _PROBES).stiffness
        self._set(Guide(stiffness, a + stiffness * f))
        return f

    def _bound(self, theta: np.ndarray, normals: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = zip(
            *(self._logp(theta, own) for own in (*normals, *-normals)), strict=True
        )
        return float(np.mean(values)), np.mean(slopes, axis=0)

    def _fit_unknowns(self) -> float:
        """Returns what the bound gained."""
        count = self.paths.ends[-1]
        # A long path averages by itself.
        normals = self.rng.standard_normal((np.clip(200 // count, 1, 4), count))
        for _ in range(4):  # the likelihood may overflow far from the mode
            if (start := self._bound(self.theta, normals)[0]) > -np.inf:
                break
            normals /= 4

        def cost(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self._bound(theta, normals)
            return min(-value, worst), -slope

        worst = abs(start) * 10 + 1e3
        if not np.isfinite(start):
            raise FloatingPointError("the model's logp or its gradient is not finite at the start")
        result = minimize(
            cost, self.theta, jac=True, method="L-BFGS-B", options={"maxfun": 20, "ftol": 1e-6}
        )
        if not -result.fun > start:
            return 0.0
        self.theta = result.x
        return -result.fun - start

    def run(self) -> list[Advice]:
        self._find_mode()
        for _ in range(_ROUNDS if len(self.theta) else 0):
            gain = self._fit_unknowns()
            self._find_mode()
            if gain < 1 + len(self.theta):  # about what fresh normals alone would gain
                break
        # The posterior is wider than its mode, so average the slope and the curvature over it.
        for _ in range(3):
            normals = self.rng.standard_normal((6, self.paths.ends[-1]))
            points = [self._draw(sign * own) for own in normals for sign in (1, -1)]
            if not all(self._likelihood(self.theta, f)[0] > -np.inf for f in points):
                break
            self._set(Guide(*(0.5 * (np.array(self.guide) + self._linearise(points, 1)))))
        if (
            not np.isfinite(self.guide).all()
            or not self._logp(self.theta, 0 * self.guide.pull)[0] > -np.inf
        ):
            raise FloatingPointError("it ended where the model's logp is not finite")
        return self._advice()

    def _advice(self) -> list[Advice]:
        """An unbounded unknown that the likelihood reads, such as a coefficient, moves the pull."""
        f, columns, total = self._draw(), {}, 0
        slope = self._slope(f)
        for rv, start, end in zip(
            self.moving, self.unknowns.ends, self.unknowns.ends[1:], strict=False
        ):
            if self._may_follow(rv) and (total := total + end - start) <= _MOST_FOLLOWED:
                steps = (
                    _STEP
                    * np.maximum(np.abs(self.theta), 1e-3)
                    * np.eye(len(self.theta))[start:end]
                )
                changes = [
                    (self._likelihood(self.theta + s, f)[1] - slope) / s.sum() for s in steps
                ]
                columns[rv.name] = (np.transpose(changes), self.theta[start:end])
        advice = []
        for start, end, shape in zip(
            self.paths.ends, self.paths.ends[1:], self.paths.shapes, strict=False
        ):
            stiffness, pull = (values[start:end] for values in self.guide)
            own = {k: (v[start:end], at) for k, (v, at) in columns.items() if v[start:end].any()}
            slopes = None
            if own:
                slopes, at = (
                    np.concatenate(parts, axis=-1) for parts in zip(*own.values(), strict=True)
                )
                pull, slopes = pull - slopes @ at, slopes.reshape(*shape, -1)
            advice.append(
                Advice(Guide(stiffness.reshape(shape), pull.reshape(shape)), [*own], slopes)
            )
        return advice

    def _may_follow(self, rv: Any) -> bool:
        """It must come from no path, or the model would be a cycle."""
        is_plain = self.model.rvs_to_transforms[rv] is None and isinstance(rv, pt.TensorVariable)
        return is_plain and not any(
            node.name in self.names for node in pytensor.graph.ancestors([rv])
        )


def _initial_values(model: Any, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Of the value variables, by the names of their random variables."""
    point = model.initial_point(random_seed=0)
    return {
        name: np.asarray(point[model.rvs_to_values[model.named_vars[name]].name]) for name in names
    }
