"""What the helpers compute for one block of draws, as arrays of ``(draws or 1, points)``."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from pymc_gaussmarkov._inputs.axes import axis_name
from pymc_gaussmarkov._inputs.noise import covariance_root
from pymc_gaussmarkov._methods import DrawSystem, HeldOut, Moments, Readout, conditioner_at_the_time
from pymc_gaussmarkov._posterior.choose.query import Query
from pymc_gaussmarkov._posterior.condition.draws import BlockValues, DrawReader
from pymc_gaussmarkov._terms.values import loading_name, per_point


class Predictor:
    """Computes a helper's outputs for a block of draws.

    It holds no model and no trace, so it can go to another process.
    """

    outputs: int
    by_group = reads_one_sum = False

    def __init__(self, query: Query, reader: DrawReader) -> None:
        fitted, targets, asked = query.fitted, query.targets, query.component
        self.reader, self.given, self.points = reader, query.given, query.size
        self.terms, self.is_whole = query.component.terms, query.component.is_whole
        self.is_loaded = bool(asked.loaded or asked.coefficients or asked.crossed)
        self.derivative, self.is_noisy = query.derivative, query.observation is not None
        # New points are chosen before conditioning, and the variable's own rows after it.
        chosen = slice(None) if query.chosen is None else query.chosen
        self.before: slice | np.ndarray = slice(None) if targets.are_rows else chosen
        self.after: slice | np.ndarray = chosen if targets.are_rows else slice(None)
        new = None if targets.are_rows else targets.rows.pick(chosen)
        self.is_plain = not (query.derivative or query.loadings)
        self.means, self.level = asked.means, asked.level
        if new is not None and self.given != "all":
            self.method = conditioner_at_the_time(
                fitted.spec, fitted.rows, new, self.given, plain=self.is_plain
            )
        else:
            roles = {"moving": fitted.moving, "by_group": self.by_group, "stored": reader.is_latent}
            only = np.flatnonzero(self.terms).tolist() if self.reads_one_sum else None
            self.method = DrawSystem(fitted.spec, fitted.rows, new, **roles).conditioner(
                plain=self.is_plain, only=only, means=self._averaged(query)
            )
        self.numbers_per_draw, self.threaded = self.method.numbers_per_draw, self.method.threaded
        self.working = self.numbers_per_draw  # the most that one draw takes
        if self.given in ("past", "so_far"):
            self.working = self.method.numbers_in_time_order(None)

        def lacking(*names: str) -> np.ndarray | None:
            return fitted.spec.rows_lacking("x", "group", *names) if targets.are_rows else None

        loadings = {loading_name(name) for name in query.component.names if self.is_loaded}
        axes = map(axis_name, query.component.names & fitted.spec.axes.keys())
        self.path_gaps = lacking(*loadings.intersection(query.inherited), *axes)
        self.observation_gaps = lacking(*query.inherited, *map(axis_name, fitted.spec.axes))

    def _averaged(self, query: Query) -> Collection[str]:
        return self.means

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the outputs for the ``count`` draws whose positions in the trace start at
        ``first``.
        """
        raise NotImplementedError

    def _whole(self, values: BlockValues) -> Readout:
        return Readout(np.ones_like(self.terms), values.loadings).pick(self.before)

    def _asked(self, values: BlockValues) -> Readout:
        loadings = values.loadings if self.is_loaded else {}
        return Readout(self.terms, loadings, self.derivative, self.means, self.level).pick(
            self.before
        )

    def _pick(self, values: np.ndarray) -> np.ndarray:
        return values if values.shape[1] == 1 else values[:, self.before]

    def _finish(self, values: np.ndarray, gaps: np.ndarray | None) -> np.ndarray:
        return (values if gaps is None else np.where(gaps, np.nan, values))[:, self.after]

    def _observation(self, values: BlockValues, f: Moments | HeldOut) -> Moments:
        """Return the moments of each y from those of f.

        Under a ``noise_cov``, the rows given say something of its own error too.
        """
        mean = f.mean + self._pick(values.offset)
        variance = f.variance + self._pick(values.variance)
        if values.covariance is None or not isinstance(f, HeldOut) or self.given == "so_far":
            return Moments(mean, variance)
        y = values.draws.y
        predicted = y - f.error + values.offset - per_point(values.draws.inputs.offset)
        missing = np.isnan(y)
        return Moments(
            np.where(missing, mean, predicted), np.where(missing, variance, f.error_variance)
        )


class PathMoments(Predictor):
    """Computes the mean and variance of the path, or of a new observation if the query has one."""

    outputs = 2

    def __init__(self, query: Query, reader: DrawReader) -> None:
        super().__init__(query, reader)
        fitted, self.shortcut = query.fitted, None
        loadings = fitted.inputs.loadings
        is_f = self.is_whole and not self.derivative and query.given == "all"
        is_f &= query.loadings.keys() == loadings.keys()
        if query.targets.are_rows:
            is_f &= all(loading is loadings.get(name) for name, loading in query.loadings.items())
        if is_f and (shortcut := fitted.shortcut(self.method.new)):
            self.shortcut, self.numbers_per_draw = shortcut, 12 * fitted.rows.size

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        values = self.reader(arrays)
        return self._result(values, *self._condition(values, [self._asked(values)]))

    def _condition(
        self, values: BlockValues, readouts: Sequence[Readout]
    ) -> Sequence[Moments | HeldOut]:
        if self.shortcut is not None:
            shape = (
                max([values.draws.size, *map(len, values.loadings.values())]),
                self.method.points.size,
            )
            found = np.array(
                [np.broadcast_to(v, shape) for v in self.shortcut(values.draws, readouts[0])]
            )
            for i in np.flatnonzero(~np.isfinite(found).all(axis=(0, 2))).tolist():
                found[:, [i]] = self.method.moments(values.draws.one(i), readouts[0].one(i))
            return [Moments(*found)] * len(readouts)
        if self.given == "all":
            return self.method.several(values.draws, readouts)
        return [self.method.held_out(values.draws, readout, self.given) for readout in readouts]

    def _result(self, values: BlockValues, f: Moments | HeldOut) -> list[np.ndarray]:
        if self.is_noisy:
            return [self._finish(v, self.observation_gaps) for v in self._observation(values, f)]
        return [self._finish(v, self.path_gaps) for v in (f.mean, f.variance)]


class SideBySide:
    """Computes the moments of several queries of one variable.

    Those at the same points are conditioned together.

    It takes the arrays of each in turn, and ``counts`` says how many each has.
    """

    outputs = 2

    def __init__(
        self, queries: Sequence[Query], readers: Sequence[DrawReader], counts: Sequence[int]
    ) -> None:
        self.parts = list(map(PathMoments, queries, readers))
        self.ends, self.points = np.cumsum([0, *counts]), sum(part.points for part in self.parts)
        self.numbers_per_draw = max(part.numbers_per_draw for part in self.parts)
        self.working = max(part.working for part in self.parts)
        self.threaded = all(part.threaded for part in self.parts)
        # By conditioner, and then by readout: f and a new observation have the same one.
        self.alike: dict[Any, dict[Any, list[int]]] = {}
        for i, (query, part) in enumerate(zip(queries, self.parts, strict=True)):
            points = part.method.new and part.method.new.key
            readout = id(query.component), id(query.loadings), query.derivative
            is_plain = part.is_plain and not part.method.takes_any_readout
            key = is_plain, part.given, points, tuple(part.means), part.shortcut and readout
            self.alike.setdefault(key, {}).setdefault(readout, []).append(i)

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        parts, ends = self.parts, self.ends
        values = [part.reader(arrays[ends[i] : ends[i + 1]]) for i, part in enumerate(parts)]
        result = np.empty((2, count, self.points))
        starts = np.cumsum([0, *(p.points for p in parts)])
        for alike in self.alike.values():
            heads = [members[0] for members in alike.values()]
            readouts = [parts[i]._asked(values[i]) for i in heads]
            found = parts[heads[0]]._condition(values[heads[0]], readouts)
            for members, f in zip(alike.values(), found, strict=True):
                for i in members:
                    of_part = result[:, :, starts[i] : starts[i + 1]]
                    of_part[0], of_part[1] = parts[i]._result(values[i], f)
        return list(result)


class RowDensities(Predictor):
    outputs = 1

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        values = self.reader(arrays)
        held = self.method.held_out(values.draws, self._whole(values), self.given)
        # A repeat of a stored path is determined, though its rounding counts as noise.
        rounding = 8 * values.draws.inputs.noise if self.reader.spec.noise is None else 0.0
        return [held.log_density(per_point(np.atleast_1d(rounding)))[:, self.after]]


class GroupDensities(Predictor):
    outputs, by_group = 1, True

    def __init__(self, query: Query, reader: DrawReader, groups: np.ndarray) -> None:
        super().__init__(query, reader)
        self.groups, self.points = groups, len(groups)

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [self.method.by_group(self.reader(arrays).draws, self.groups)]


class PathDraws(Predictor):
    """Draws the path and, if the query has an observation, a noisy replicate of all of f."""

    def __init__(self, query: Query, reader: DrawReader) -> None:
        super().__init__(query, reader)
        self.outputs, self.seed = 1 + self.is_noisy, query.seed
        self.for_noise = self.method.points.size
        self.for_path = self.method.normals if self.given == "all" else self.for_noise
        self.numbers_per_draw += 4 * self.for_path

    def _averaged(self, query: Query) -> Collection[str]:
        """Return all of a formula's smooths, so that one seed gives components that add up."""
        design = query.fitted.spec.design
        return {*self.means, *(design.smooths if design and self.given == "all" else ())}

    def _normals(self, first: int, count: int) -> list[np.ndarray]:
        """Return normals for the path and the noise.

        Each takes one number of the stream, so a draw's are the same in any block.
        """
        width = self.for_path + self.for_noise
        stream = np.random.PCG64(self.seed).advance(first * width)
        uniform = np.random.Generator(stream).random((count, width))
        normals = ndtri(np.maximum(uniform, 2.0**-54, out=uniform), out=uniform)
        return np.hsplit(normals, [self.for_path])

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        values, (for_path, for_noise) = self.reader(arrays), self._normals(first, count)
        readouts = [self._asked(values)]
        if self.is_noisy and (self.derivative or not self.is_whole):
            readouts.append(self._whole(values))
        if self.given == "all":
            paths = self.method.paths(values.draws, readouts, for_path)
        else:
            held = [self.method.held_out(values.draws, readout, self.given) for readout in readouts]
            paths = [f.mean + np.sqrt(f.variance) * for_path for f in held]
        latent = self._finish(paths[0], self.path_gaps)
        if not self.is_noisy:
            return [latent]
        if values.covariance is None:
            noise = np.sqrt(self._pick(values.variance)) * for_noise
            replicate = paths[-1] + self._pick(values.offset) + noise
        elif self.given == "all":
            roots = np.stack([covariance_root(matrix) for matrix in values.covariance])
            replicate = paths[-1] + values.offset + (roots @ for_noise[..., None])[..., 0]
        else:
            mean, variance = self._observation(values, held[-1])
            replicate = mean + np.sqrt(variance) * for_noise
        return [latent, self._finish(replicate, self.observation_gaps)]


class CoefficientDraws(PathDraws):
    """Draws terms that do not move, which need not be part of a draw of the whole path."""

    reads_one_sum = True
