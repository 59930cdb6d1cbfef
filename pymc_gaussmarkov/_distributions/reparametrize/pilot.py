"""The pilot: pseudo-observations for each latent path, from the likelihood's slope and curvature.

It takes turns between two fits. Newton's method finds the paths' mode for the other unknowns, and
those are fitted to the steered model's logp, averaged over a few normals: a variational bound.
Normals of zero would not do, nor would a joint mode. They lead to where some scale collapses.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc import Model
from pytensor.tensor import TensorVariable
from scipy.optimize import minimize

from pymc_gaussmarkov._distributions.random_variable import spec_and_inputs
from pymc_gaussmarkov._distributions.reparametrize.model_graph import readers_of, with_transforms
from pymc_gaussmarkov._distributions.transforms import Steering
from pymc_gaussmarkov._methods import (
    GraphSystem,
    PseudoObservations,
    Split,
    Summary,
)
from pymc_gaussmarkov._support.compat import function_for_few_calls
from pymc_gaussmarkov._support.graphs import Values, current_shape

_ROUNDS, _NEWTON_STEPS, _PROBES = 8, 30, 4
STEP = 1e-5


def _settable(*shape: Any) -> TensorVariable:
    return pytensor.shared(np.zeros(shape), shape=shape)


def _trial(rv: TensorVariable, split: Split) -> Steering:
    """Return a transform whose pseudo-observations and summary can change after compiling."""
    (spec, inputs), summary = spec_and_inputs(rv), None
    if size := GraphSystem(spec, inputs).root(split).summary_size:
        summary = Summary(_settable(size, size), _settable(size))
    return Steering(
        spec, PseudoObservations(*(_settable(*current_shape(rv)) for _ in "ab")), split, summary
    )


class _Packing:
    """Joins several arrays into one vector, and splits it again."""

    def __init__(self, shapes: Sequence[Any]) -> None:
        self.shapes, self.ends = shapes, np.cumsum([0, *(np.prod(s, dtype=int) for s in shapes)])

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        parts = zip(self.ends, self.ends[1:], self.shapes, strict=False)
        return [vector[start:end].reshape(shape) for start, end, shape in parts]

    @staticmethod
    def join(arrays: Sequence[Values]) -> np.ndarray:
        return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])


class Pilot:
    """The pilot fit.

    All the paths are one vector f, and all the other continuous unknowns one vector θ.
    """

    def __init__(self, model: Model, splits: Mapping[str, Split]) -> None:
        self.names, self.rng = list(splits), np.random.default_rng(0)
        self.trials = {name: _trial(model.named_vars[name], splits[name]) for name in splits}
        self.others = [rv for rv in model.free_RVs if rv.name not in splits]
        self.moving = [rv for rv in self.others if rv.dtype.startswith("float")]
        moving = [rv.name for rv in self.moving]
        steered = with_transforms(model, self.trials)
        plain = with_transforms(model, dict.fromkeys([*splits, *moving]))

        start = _initial_values(steered)
        self.fixed = [start[rv.name] for rv in self.others if rv not in self.moving]
        self.paths = _Packing([current_shape(model.named_vars[name]) for name in splits])
        self.normals = _Packing([start[name].shape for name in splits])
        self.unknowns = _Packing([start[name].shape for name in moving])
        self.theta = self.unknowns.join([start[name] for name in moving])

        self._path = self._of_steered(steered, [steered.named_vars[name] for name in splits])
        self._natural = self._of_steered(steered, [steered.named_vars[name] for name in moving])
        self.stages = [self._stage(steered, name) for name in splits if self.trials[name].summary]
        self._logp = self._with_gradient(steered, steered.logp(), moving, self.normals)
        readers = readers_of(plain, self.names)
        likelihood = plain.logp(readers) if readers else pt.zeros(())
        self.likelihood = self._with_gradient(plain, likelihood, self.names, self.paths)
        self.pseudo = PseudoObservations(*np.zeros((2, self.paths.ends[-1])))
        self.values = self.natural(self.theta)

    def _function(
        self, model: Model, outputs: Sequence[TensorVariable], packing: _Packing
    ) -> Callable[..., Any]:
        """Compile the outputs as a function of the unknowns' values, and of one vector for the
        paths.
        """
        order = [*self.moving, *(rv for rv in self.others if rv not in self.moving)]
        names = [*(rv.name for rv in order), *self.names]
        inputs = [model.rvs_to_values[model.named_vars[name]] for name in names]
        function = function_for_few_calls(inputs, outputs)
        return lambda values, vector: function(*values, *self.fixed, *packing.split(vector))

    def _of_steered(self, steered: Model, outputs: Sequence[TensorVariable]) -> Callable[..., Any]:
        """Compile outputs of the steered model as a function of θ, and of normals that default to
        zero.
        """
        function = self._function(steered, steered.replace_rvs_by_values(outputs), self.normals)
        zeros = np.zeros(self.normals.ends[-1])
        return lambda theta, normals=zeros: function(self.unknowns.split(theta), normals)

    def _stage(self, steered: Model, name: str) -> Callable[[], None]:
        """Return a function that brings a path's summary up to date."""
        trial = self.trials[name]
        system = GraphSystem(*spec_and_inputs(steered.named_vars[name]))
        root = system.root(trial.split, trial.summary)
        return root.summariser(trial.pseudo, partial(self._at_theta, steered))

    def _at_theta(self, steered: Model, outputs: Sequence[TensorVariable]) -> Callable[[], Any]:
        function = self._of_steered(steered, outputs)
        return lambda: function(self.theta)

    def _with_gradient(
        self, model: Model, logp: TensorVariable, names: Sequence[str], packing: _Packing
    ) -> Callable[..., Any]:
        wanted = [model.rvs_to_values[model.named_vars[name]] for name in names]
        logp = pm.pytensorf.rewrite_pregrad(logp)
        outputs = [logp, *pt.grad(logp, wanted, disconnected_inputs="ignore")]
        function = self._function(model, outputs, packing)

        def both(values: Sequence[np.ndarray], vector: np.ndarray) -> tuple[float, np.ndarray]:
            value, *gradient = function(values, vector)
            slope = _Packing.join(gradient)
            if np.isfinite(value + slope.sum()):
                return float(value), slope
            return -np.inf, np.zeros_like(slope)

        return both

    def natural(self, theta: np.ndarray) -> list[np.ndarray]:
        """Return the continuous unknowns without their transforms, as the likelihood takes them."""
        return [np.array(values) for values in self._natural(theta)]

    def _set(self, pseudo: PseudoObservations) -> None:
        self.pseudo = pseudo
        for trial, *of_path in zip(
            self.trials.values(), *map(self.paths.split, pseudo), strict=True
        ):
            for variable, values in zip(trial.pseudo, of_path, strict=True):
                variable.set_value(values)
        for update in self.stages:
            update()

    def draw(self, *normals: np.ndarray) -> np.ndarray:
        """Return the paths for these normals.

        Zeros, the default, give their mean given the pseudo-observations.
        """
        return _Packing.join(self._path(self.theta, *normals))

    def _slope(self, f: np.ndarray) -> np.ndarray:
        return self.likelihood(self.values, f)[1]

    def _linearise(self, points: Sequence[np.ndarray], probes: int) -> PseudoObservations:
        """Return pseudo-observations with the likelihood's mean slope and curvature at these paths.

        Random signs pick out the Hessian's diagonal, and do so exactly if it has nothing else.
        """
        slopes, curvatures = [self._slope(f) for f in points], []
        for f, slope in zip(points, slopes, strict=True):
            size = STEP * max(np.std(f), 1e-3 * np.abs(f).max()) or STEP
            for step in size * self.rng.choice([-1.0, 1.0], (probes, len(f))):
                curvatures.append((slope - self._slope(f + step)) / step)
        curvature = np.maximum(np.mean(curvatures, axis=0), 0.0)
        return PseudoObservations(
            curvature, np.mean(slopes, axis=0) + curvature * np.mean(points, axis=0)
        )

    def _find_mode(self) -> np.ndarray:
        """Find the paths' mode by Newton's method, and centre the pseudo-observations on it.

        The prior adds −a · (f − m) / 2 to the log density. At the mean given pseudo-observations, a
        = K⁻¹ (f − m) is η − λ f.
        """
        self._set(pseudo := self.pseudo)  # for the present θ
        f = self.draw()
        self._set(PseudoObservations(*np.zeros((2, len(f)))))
        mean, a = self.draw(), pseudo.weighted_mean - pseudo.curvature * f

        def height(f: np.ndarray, a: np.ndarray) -> float:
            return self.likelihood(self.values, f)[0] - 0.5 * a @ (f - mean)

        best = height(f, a)
        if not best > -np.inf:
            f, a, best = mean, 0 * a, height(mean, 0 * a)
        if not best > -np.inf:
            raise FloatingPointError(
                "the likelihood or its gradient is not finite at the prior mean"
            )
        for _ in range(_NEWTON_STEPS):
            self._set(self._linearise([f], _PROBES))
            target = self.draw()
            f_way, a_way = (
                target - f,
                self.pseudo.weighted_mean - self.pseudo.curvature * target - a,
            )
            shares = (2.0**-k for k in range(30))
            tries = ((height(f + s * f_way, a + s * a_way), s) for s in shares)
            found, share = next(((h, s) for h, s in tries if h > best), (best, 0.0))
            f, a, gain, best = f + share * f_way, a + share * a_way, found - best, found
            if gain < 0.05:
                break
        # Whatever Newton's last step was, the pseudo-observations are now centred on f.
        curvature = self._linearise([f], _PROBES).curvature
        self._set(PseudoObservations(curvature, a + curvature * f))
        return f

    def _bound(self, theta: np.ndarray, normals: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = zip(
            *(self._logp(self.unknowns.split(theta), draw) for draw in (*normals, *-normals)),
            strict=True,
        )
        return float(np.mean(values)), np.mean(slopes, axis=0)

    def _fit_unknowns(self) -> float:
        """Maximise the variational bound in θ, and return what it gained."""
        count = self.normals.ends[-1]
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
        self.theta, self.values = result.x, self.natural(result.x)
        return -result.fun - start

    def run(self) -> None:
        self._find_mode()
        for _ in range(_ROUNDS if len(self.theta) else 0):
            gain = self._fit_unknowns()
            self._find_mode()
            if gain < 1 + len(self.theta):  # about what fresh normals alone would gain
                break
        # The posterior is wider than its mode, so average the slope and the curvature over it.
        for _ in range(3):
            normals = self.rng.standard_normal((6, self.normals.ends[-1]))
            points = [self.draw(sign * draw) for draw in normals for sign in (1, -1)]
            if not all(self.likelihood(self.values, f)[0] > -np.inf for f in points):
                break
            self._set(
                PseudoObservations(*(0.5 * (np.array(self.pseudo) + self._linearise(points, 1))))
            )
        end = self._logp(self.unknowns.split(self.theta), np.zeros(self.normals.ends[-1]))[0]
        if not (np.isfinite(self.pseudo).all() and end > -np.inf):
            raise FloatingPointError("it ended where the model's logp is not finite")


def _initial_values(model: Model) -> dict[str, np.ndarray]:
    """Return the initial values of the value variables, by the names of their random variables."""
    point = model.initial_point(random_seed=0)
    return {rv.name: np.asarray(point[model.rvs_to_values[rv].name]) for rv in model.free_RVs}
