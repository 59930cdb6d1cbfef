"""A job over all draws, block by block: on threads now, or lazily on Dask."""

from __future__ import annotations

import os
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import islice
from numbers import Integral
from typing import Any, Protocol

import numpy as np
import psutil
import xarray as xr

from pymc_gaussmarkov._posterior.progress import Progress
from pymc_gaussmarkov._posterior.trace import Trace

_BLOCK_NUMBERS = 2**19  # in a block's working arrays: few enough for the cache and for Ctrl-C
_MOST_THREADS = 8


class Job(Protocol):
    """Gives ``(draws or 1, outputs, points)`` for the draws whose positions start at ``first``."""

    outputs: int
    points: int
    numbers_per_draw: int  # roughly, in its working arrays
    threaded: bool

    def __call__(self, first: int, count: int, arrays: Sequence[np.ndarray]) -> np.ndarray: ...


def run_tasks(tasks: Iterable[Callable[[], int]], bar: Progress, *, threaded: bool = True) -> None:
    """Each task returns the work that it did. No thread outlives the call, so a fork is safe."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    threads = min(cores, _MOST_THREADS) if threaded else 1
    remaining = iter(tasks)
    for task in islice(remaining, 1):
        bar.untimed(task)
    for task in remaining if threads == 1 else ():
        bar.advance(task())
    pool = ThreadPoolExecutor(threads)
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


def require_memory(numbers: int, way_out: str) -> None:
    needed, available = 8 * numbers, psutil.virtual_memory().available
    if needed > available:
        raise MemoryError(
            f"the result would take {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB of "
            f"memory is free; {way_out}"
        )


def flatten(trace: Trace, arrays: Sequence[xr.DataArray]) -> list[np.ndarray]:
    """With one axis for all the draws."""
    return [np.asarray(a.values).reshape(trace.size, *a.shape[len(trace.dims) :]) for a in arrays]


def fill(
    job: Job, result: np.ndarray, arrays: Sequence[np.ndarray], first: int = 0
) -> Iterable[Callable[[], int]]:
    """The tasks that fill ``result``, of shape ``(outputs, draws, points)``."""

    def task(start: int, stop: int) -> int:
        block = job(first + start, stop - start, [array[start:stop] for array in arrays])
        result[:, start:stop] = block.swapaxes(0, 1)
        return (stop - start) * job.points

    total, step = result.shape[1], max(1, _BLOCK_NUMBERS // job.numbers_per_draw)
    starts = range(0, total if job.points else 0, step)
    return (partial(task, start, min(start + step, total)) for start in starts)


def run_job(
    job: Job,
    trace: Trace,
    arrays: Sequence[xr.DataArray],
    *,
    description: str,
    progressbar: bool,
    chunks: Any = None,
) -> Any:
    """An array of shape ``(outputs, *sample dims, points)``: Dask's if ``chunks`` is given."""
    if chunks is not None:
        return _lazily(job, trace, arrays, chunks)
    require_memory(
        job.outputs * trace.size * job.points,
        "use gm.conditional_summary, which never holds draws × points, or chunks= for a lazy "
        "result, or thin the trace",
    )
    result = np.empty((job.outputs, trace.size, job.points))
    with Progress(description, trace.size * job.points, progressbar) as bar:
        run_tasks(fill(job, result, flatten(trace, arrays)), bar, threaded=job.threaded)
    return result.reshape(job.outputs, *trace.shape, job.points)


def _chunk(job: Job, positions: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    result = np.empty((job.outputs, positions.size, job.points))
    flat = [array.reshape(positions.size, *array.shape[positions.ndim :]) for array in arrays]
    for task in fill(job, result, flat, first=int(positions.flat[0])):
        task()
    return result.reshape(job.outputs, *positions.shape, job.points)


def _lazily(job: Job, trace: Trace, arrays: Sequence[xr.DataArray], chunks: Any) -> Any:
    if isinstance(chunks, dict) and list(chunks) == list(trace.dims[-1:]):
        (chunks,) = chunks.values()
    if chunks == "auto":
        chunks = max(1, 2**23 // (job.outputs * max(job.points, 1)))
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
    operands: list[Any] = [dask.delayed(job, name=f"job-{uuid.uuid4().hex}", traverse=False), None]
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
        new_axes={"output": job.outputs, "point": job.points},
        concatenate=True,
        meta=np.empty((0,) * (len(trace.dims) + 2)),
    )
