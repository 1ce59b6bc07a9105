"""Splitting a kernel's range over threads where the work outweighs the hand-over, and keeping BLAS to one thread."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

if TYPE_CHECKING:
    from dmpc._kernels.thread_pool import SpinThreadPool

WORK_PER_THREAD = 70_000  # SIMD operations. Below this, moving data between cores costs what the second one gains.
BLAS_THREADING_SIZE = 5000  # on shorter arrays BLAS keeps to one thread by itself


def partition(cumulative_work: NDArray[Any], max_threads: int) -> list[tuple[int, int]]:
    """Return consecutive ranges of about equal work, one for each thread. `cumulative_work` starts at zero."""
    total = int(cumulative_work[-1])
    count = max(1, min(max_threads, total // WORK_PER_THREAD))
    if count > 1:
        _pool(os.getpid())  # load its kernel now rather than in the first sample
    cuts = np.searchsorted(cumulative_work, total * np.arange(1, count) / count).tolist()
    return list(pairwise([0, *cuts, len(cumulative_work) - 1]))


def run(function: Callable[..., Any], thread_arguments: list[tuple[Any, ...]], *common: Any) -> list[Any]:
    """Return `function(*own, *common)` for each thread's own arguments. The first call runs in this thread."""
    if len(thread_arguments) == 1:
        return [function(*thread_arguments[0], *common)]
    return _pool(os.getpid()).run([partial(function, *own, *common) for own in thread_arguments])


def serial_blas(size: int = BLAS_THREADING_SIZE) -> AbstractContextManager[Any]:
    """Return a context in which BLAS uses one thread. `size` is that of the largest array that it will see.

    It would otherwise start threads for every long inner product, and they spin afterwards on the cores
    that the kernels or other ranks need.
    """
    return _one_blas_thread() if size >= BLAS_THREADING_SIZE else nullcontext()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Do as `threadpool_limits` does, which gathers a report on every library and so takes ten times as long."""
    threaded = []
    for library in _blas_libraries():
        count = library.num_threads
        if count != 1:
            threaded.append((library, count))
    try:
        for library, _ in threaded:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in threaded:
            library.set_num_threads(count)


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _pool(process_id: int) -> "SpinThreadPool":
    """Return the pool of this process. Each has its own, since threads do not survive a fork."""
    from dmpc._kernels.thread_pool import SpinThreadPool  # loads Numba

    return SpinThreadPool()
