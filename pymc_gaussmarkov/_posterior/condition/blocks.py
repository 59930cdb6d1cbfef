"""A predictor over all draws, block by block: on threads now, or lazily on Dask."""

from __future__ import annotations

import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from pymc_gaussmarkov._posterior.condition.predictors import Predictor, SideBySide
from pymc_gaussmarkov._posterior.condition.progress import Progress
from pymc_gaussmarkov._posterior.condition.resources import (
    one_blas_thread,
    require_memory,
    thread_count,
)
from pymc_gaussmarkov._posterior.read.trace import Trace

_BLOCK_NUMBERS = 2**19  # in a block's working arrays: few enough for the cache and for Ctrl-C
_WAY_OUT = (
    "use gm.conditional_summary, which never holds draws × points, or chunks= for a lazy result, "
    "or thin the trace"
)
_FEWER_ROWS = (
    "build the model on fewer groups or fewer distinct x for this. Residuals and given='past' take "
    "the most; given='others' and a backtest at a few cutoffs take far less"
)


def run_tasks(
    tasks: Iterable[Callable[[], int]],
    bar: Progress,
    predictor: Predictor | SideBySide | None = None,
) -> None:
    """Run tasks, each of which returns the work that it did.

    If they call a predictor, it says whether threads may share it and how much memory each takes.
    No thread outlives the call, so a fork is safe.
    """
    threaded, working = (predictor.threaded, predictor.working) if predictor else (True, 0)
    free = require_memory(working, _FEWER_ROWS, "the work on one draw")
    threads = min(thread_count(), max(free // (8 * working + 1), 1))
    with one_blas_thread() if threaded else nullcontext() as start:
        _run_on(threads if threaded else 1, start, iter(tasks), bar)


def _run_on(
    threads: int,
    start: Callable[[], None] | None,
    remaining: Iterator[Callable[[], int]],
    bar: Progress,
) -> None:
    for task in islice(remaining, 1):
        bar.untimed(task)
    for task in remaining if threads == 1 else ():
        bar.advance(task())
    pool = ThreadPoolExecutor(threads, initializer=start)
    try:
        running: deque[Future[int]] = deque()
        for task in remaining:
            running.append(pool.submit(task))
            if len(running) > 4 * threads:
                bar.advance(running.popleft().result())
        for future in running:
            bar.advance(future.result())
    finally:
        pool.shutdown(cancel_futures=True)


def fill(
    predictor: Predictor | SideBySide,
    result: np.ndarray,
    arrays: Sequence[np.ndarray],
    first: int = 0,
) -> Iterable[Callable[[], int]]:
    """Return the tasks that fill ``result``, of shape ``(outputs, draws, points)``."""

    def task(start: int, stop: int) -> int:
        block = predictor(first + start, stop - start, [array[start:stop] for array in arrays])
        for output, values in zip(result, block, strict=True):
            output[start:stop] = values
        return (stop - start) * predictor.points

    total, step = result.shape[1], max(1, _BLOCK_NUMBERS // predictor.numbers_per_draw)
    starts = range(0, total if predictor.points else 0, step)
    return (partial(task, start, min(start + step, total)) for start in starts)


def over_all_draws(
    predictor: Predictor,
    trace: Trace,
    arrays: Sequence[xr.DataArray],
    *,
    description: str,
    progressbar: bool,
    chunks: Any = None,
    way_out: str = _WAY_OUT,
) -> Any:
    """Run a predictor on every draw.

    The result has the shape ``(outputs, *sample dims, points)``, and is lazy if ``chunks`` is
    given.
    """
    if chunks is not None:
        return _lazily(predictor, trace, arrays, chunks)
    require_memory(predictor.outputs * trace.size * predictor.points, way_out)
    result = np.empty((predictor.outputs, trace.size, predictor.points))
    with Progress(description, trace.size * predictor.points, progressbar) as bar:
        run_tasks(fill(predictor, result, trace.flatten(arrays)), bar, predictor)
    return result.reshape(predictor.outputs, *trace.shape, predictor.points)


def _chunk(predictor: Predictor, positions: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    result = np.empty((predictor.outputs, positions.size, predictor.points))
    flat = [array.reshape(positions.size, *array.shape[positions.ndim :]) for array in arrays]
    for task in fill(predictor, result, flat, first=int(positions.flat[0])):
        task()
    return result.reshape(predictor.outputs, *positions.shape, predictor.points)


def _lazily(predictor: Predictor, trace: Trace, arrays: Sequence[xr.DataArray], chunks: Any) -> Any:
    if isinstance(chunks, dict) and list(chunks) == list(trace.dims[-1:]):
        (chunks,) = chunks.values()
    if chunks == "auto":
        chunks = max(1, 2**23 // (predictor.outputs * max(predictor.points, 1)))
    if not isinstance(chunks, Integral) or isinstance(chunks, bool) or chunks < 1:
        raise ValueError(f"chunks is {chunks!r}; pass the number of draws in a chunk, or 'auto'")
    try:
        import dask
        import dask.array as da
    except ImportError as error:
        raise ImportError(
            "chunks= needs Dask; install the extra: pymc-gaussmarkov[dask]"
        ) from error

    # A chunk is a run of draws from one chain, so their positions are consecutive.
    layout = (*(1,) * (len(trace.dims) - 1), int(chunks))[: len(trace.dims)]
    positions = da.from_array(np.arange(trace.size).reshape(trace.shape), chunks=layout)
    operands: list[Any] = [
        dask.delayed(predictor, name=f"predictor-{uuid.uuid4().hex}", traverse=False),
        None,
    ]
    operands += [positions, trace.dims]
    for i, array in enumerate(arrays):
        core = [f"axis_{i}_{axis}" for axis in range(array.ndim - len(trace.dims))]
        # A copy, so that the result does not follow later changes to the trace.
        data = array.data if array.chunks else np.array(array.values)
        operands += [da.asarray(data).rechunk((*layout, *(-1,) * len(core))), (*trace.dims, *core)]
    return da.blockwise(
        _chunk,
        ("output", *trace.dims, "point"),
        *operands,
        new_axes={"output": predictor.outputs, "point": predictor.points},
        concatenate=True,
        meta=np.empty((0,) * (len(trace.dims) + 2)),
    )
