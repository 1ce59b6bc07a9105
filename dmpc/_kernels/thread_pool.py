"""A pool of threads that stay awake between calls that come close together.

The workers of `concurrent.futures` sleep as soon as they are idle. A sleeping thread takes longer to wake than most
kernels take to run, and is often woken on the caller's own core. So a worker here spins, without the GIL, for a few
milliseconds before it sleeps. Numba's parallel loops are not used because their waiting policy belongs to whichever
threading layer is installed, and some of those layers are unsafe after a fork or under the user's own threads.
"""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from dmpc._arrays import Indices
from dmpc._kernels.jit import kernel
from dmpc._kernels.simd import pointer_at


class SpinSettings(NamedTuple):
    # A few milliseconds. With fewer, workers fall asleep between the iterations of a solve. With more, they keep
    # their cores busy for longer after it.
    max_spins: int = 10_000_000
    # Further spins after a call is posted, in which the caller releases the GIL. With too few, a worker has to wait
    # for the GIL, which puts it to sleep. With too many, it starts late.
    grace_spins: int = 20_000


SETTINGS = SpinSettings()

MAX_WORKERS = 256
_STRIDE = 16  # between counters, so that each has a cache line to itself
_CALLS = 0  # the position of the counter of posted calls. Worker k counts its finished tasks at _STRIDE * (k + 1).


class _Call(NamedTuple):
    """The tasks of one call of `run`, and what came of them."""

    tasks: list[Callable[[], Any]]
    results: list[Any]  # by task
    errors: list[BaseException]  # of the tasks that raised on a worker


class _Worker:
    """What the caller and one worker thread share."""

    def __init__(self, number: int) -> None:
        self.counter = _STRIDE * (number + 1)  # the position at which it counts its finished tasks
        self.tasks_started = 0  # counting the attempts that found the queue empty
        # The worker sleeps by acquiring it, and the caller wakes it by releasing it. A `threading.Event` will not do:
        # its methods are Python code, in which Ctrl-C can leave the event's own lock held.
        self.sleep = threading.Lock()


class SpinThreadPool:
    """Runs tasks on whichever thread asks first, so a worker that is asleep or has no core holds nothing up.

    Ctrl-C can raise in the calling thread between any two steps. None of them leaves a lock held or a task running.
    """

    def __init__(self) -> None:
        self._counters = np.zeros(_STRIDE * (MAX_WORKERS + 1), dtype=np.int64)
        self._queue: deque[tuple[_Call, int]] = deque()  # each task's call, and its place in it
        self._workers: list[_Worker] = []
        self._in_use = threading.Lock()
        _spin_until(self._counters, _CALLS, 0, 0, 0, 0)  # load the kernel now rather than in the first sample

    def run(self, tasks: list[Callable[[], Any]]) -> list[Any]:
        """Return the result of each task, or raise what one raised.

        The calling thread runs the first, and any that no worker has taken.
        """
        if self._in_use.locked():  # the user's own threads keep the cores busy already
            return [task() for task in tasks]
        call = _Call(tasks, [None] * len(tasks), [])
        with self._in_use:  # unlike `acquire` and then `try`, this has no gap for Ctrl-C
            try:
                self._post(call)
                call.results[0] = tasks[0]()
                while self._run_next_task():
                    pass
                self._wait_for_workers()
            except BaseException:  # perhaps during the wait, which a `finally` would not take up again
                self._queue.clear()
                self._wait_for_workers()
                raise
        if call.errors:
            raise call.errors[0]
        return call.results

    def _post(self, call: _Call) -> None:
        """Offer the workers all tasks but the first."""
        while len(self._workers) < min(len(call.tasks) - 1, MAX_WORKERS):
            worker = _Worker(len(self._workers))
            self._workers.append(worker)
            threading.Thread(target=self._worker_loop, args=(worker,), name="dmpc", daemon=True).start()
        self._queue.extend([(call, index) for index in range(1, len(call.tasks))])
        self._counters[_CALLS] += 1
        for worker in self._workers:
            if worker.sleep.locked():
                worker.sleep.release()

    def _wait_for_workers(self) -> None:
        for worker in self._workers:
            started = worker.tasks_started
            while not _spin_until(self._counters, worker.counter, started, 0, 0, 0):
                pass

    def _run_next_task(self, on_worker: bool = False) -> bool:
        """Run a task from the queue, and return whether there was one."""
        try:
            call, index = self._queue.popleft()
        except IndexError:
            return False
        try:
            call.results[index] = call.tasks[index]()
        except BaseException as error:
            if not on_worker:
                raise
            call.errors.append(error)
        return True

    def _worker_loop(self, worker: _Worker) -> None:
        grace = SETTINGS.grace_spins
        while True:
            calls = self._counters[_CALLS]
            worker.tasks_started += 1  # first, so that the caller cannot miss a task in flight
            self._run_next_task(on_worker=True)
            worker.sleep.acquire(blocking=False)
            if not _spin_until(self._counters, _CALLS, calls + 1, grace, worker.counter, worker.tasks_started):
                worker.sleep.acquire()


@intrinsic
def _atomic_load(_: Any, pointer: Any) -> Any:
    """Load with acquire ordering, which the compiler may not move out of a loop."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(args[0], "acquire", 8)

    return types.int64(pointer), lower


@intrinsic
def _atomic_store(_: Any, pointer: Any, value: Any) -> Any:
    """Store with release ordering, so that a thread that sees the value also sees what was written before it."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store_atomic(args[1], args[0], "release", 8)
        return context.get_dummy_value()

    return types.none(pointer, types.int64), lower


@kernel
def _spin_until(counters: Indices, watched: int, target: int, grace: int, own: int, finished: int) -> bool:
    """Spin until `counters[watched]` reaches `target` and for `grace` spins more. Return False on a time-out.

    A worker first publishes `counters[own] = finished`. Doing so here means that it has released the GIL by the time
    the caller goes on. The caller passes `own = 0`, and publishes nothing.
    """
    if own:
        _atomic_store(pointer_at(counters, own), finished)
    for _ in range(SETTINGS.max_spins):
        if _atomic_load(pointer_at(counters, watched)) >= target:
            for _ in range(grace):
                _atomic_load(pointer_at(counters, watched))
            return True
    return False
