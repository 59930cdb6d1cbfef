"""What the helpers compute for one block of draws."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from pymc_gaussmarkov._conditioning.correlated import Correlated, conditioner
from pymc_gaussmarkov._conditioning.independent import VANISHING_NOISE, Independent
from pymc_gaussmarkov._conditioning.ports import Neighbours, Rows
from pymc_gaussmarkov._inputs.noise import covariance_root
from pymc_gaussmarkov._posterior.recipe import Block, Recipe
from pymc_gaussmarkov._posterior.request import Request


class _Job:
    outputs = 2

    def __init__(self, request: Request, recipe: Recipe) -> None:
        self.recipe, self.process, self.dense = recipe, request.spec.process, request.spec.dense
        self.rows: Rows = request.rows
        self.terms, self.given = request.terms, request.given
        self.points = len(recipe.targets.x)
        n, size = len(self.rows), self.process.space.size
        self.numbers_per_draw = 2 * self.points + n * (n if self.dense else 4 + 3 * size**2)
        self.threaded = not self.dense  # BLAS has threads of its own

    def _conditioned(self, block: Block) -> Correlated | Independent:
        return conditioner(self.dense)(self.process, self.rows, block.draws)

    def _noise_variance(self, block: Block) -> np.ndarray:
        assert block.noise is not None
        return np.diagonal(block.noise, axis1=1, axis2=2) if block.noise.ndim == 3 else block.noise

    def _observation(self, block: Block, held_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each y, held out. Its own error may be partly known."""
        mean, variance = held_out[:, 0] + block.offset, held_out[:, 1] + self._noise_variance(block)
        if self.recipe.new_noise != "noise_cov":
            return mean, variance
        y, fitted = block.draws.y, block.draws.offset
        predicted = y - held_out[:, 2] + block.offset - fitted.reshape(len(fitted), -1)
        missing = np.isnan(y)
        return np.where(missing, mean, predicted), np.where(missing, variance, held_out[:, 3])


class Moments(_Job):
    """The mean and variance of f, or of a new observation if the recipe has its noise."""

    def __init__(self, request: Request, recipe: Recipe, part: slice = slice(None)) -> None:
        super().__init__(request, recipe)
        self.part = part
        self.neighbours = Neighbours(self.rows, recipe.targets.x[part], recipe.targets.group[part])
        self.numbers_per_draw -= 2 * (self.points - len(self.neighbours))
        self.points = len(self.neighbours)

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> np.ndarray:
        block = self.recipe(arrays)
        if self.given != "all":
            held_out = self._conditioned(block).held_out(self.given, self.terms)
            if block.offset is None:
                return held_out[:, :2, self.part]
            return _stack(*self._observation(block, held_out))[..., self.part]
        moments = self._conditioned(block).moments(self.neighbours, self.terms)
        if block.offset is None:
            return moments
        noise = self._noise_variance(block)[:, self.part]
        return _stack(moments[:, 0] + block.offset[:, self.part], moments[:, 1] + noise)


class LogLikelihood(_Job):
    outputs = 1

    def __init__(self, request: Request, recipe: Recipe, seen: np.ndarray) -> None:
        super().__init__(request, recipe)
        self.seen, self.points = seen, len(seen)

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> np.ndarray:
        held_out = self._conditioned(self.recipe(arrays)).held_out(self.given, self.terms)
        error, variance = held_out[:, 2, self.seen], held_out[:, 3, self.seen]
        # As in logp, a row that the others determine has probability one.
        free = variance > 1e10 * VANISHING_NOISE
        variance = np.where(free, variance, 1.0)
        density = -0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)
        return np.where(free, density, 0.0)[:, None]


class Paths(_Job):
    """A draw of the chosen terms of f, and a noisy replicate of all of it."""

    def __init__(self, request: Request, recipe: Recipe, seed: np.random.SeedSequence) -> None:
        super().__init__(request, recipe)
        targets, self.seed = recipe.targets, seed
        self.extended = self.rows if targets.own else self.rows.extended(targets.x, targets.group)
        needed = conditioner(self.dense).normals_needed(self.process, self.rows, self.extended)
        self.for_path = needed if self.given == "all" else self.points
        self.numbers_per_draw += self.points * (6 + 3 * self.process.space.size**2)

    def _normals(self, first: int, count: int) -> np.ndarray:
        """One number of the stream each, so that a draw's are the same in any block."""
        width = self.for_path + self.points
        stream = np.random.PCG64(self.seed).advance(first * width)
        uniform = np.random.Generator(stream).random((count, width))
        return ndtri(np.maximum(uniform, 2.0**-54, out=uniform), out=uniform)

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> np.ndarray:
        block = self.recipe(arrays)
        conditioned = self._conditioned(block)
        for_path, for_noise = np.hsplit(self._normals(first, count), [self.for_path])
        correlated = self.recipe.new_noise == "noise_cov"
        if self.given == "all":
            paths = conditioned.paths(self.extended, self.terms, for_path)[..., -self.points :]
            whole, latent = paths[:, 0], paths[:, 1]
        else:
            of_terms = conditioned.held_out(self.given, self.terms)
            of_all = (
                of_terms
                if self.terms.all()
                else conditioned.held_out(self.given, np.ones_like(self.terms))
            )
            whole, latent = (m[:, 0] + np.sqrt(m[:, 1]) * for_path for m in (of_all, of_terms))
            if correlated:
                mean, variance = self._observation(block, of_all)
                return _stack(latent, mean + np.sqrt(variance) * for_noise)
        if correlated:
            roots = np.stack([covariance_root(matrix) for matrix in block.noise])  # type: ignore[union-attr]
            noise = (roots @ for_noise[..., None])[..., 0]
        else:
            noise = np.sqrt(self._noise_variance(block)) * for_noise
        return _stack(latent, whole + block.offset + noise)


def _stack(*arrays: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*arrays), axis=1)
