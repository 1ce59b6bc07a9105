"""Tasks on the Dask cluster that `joblib.parallel_config` names.

They go to Dask's client directly, because joblib's back end waits for ever on a task whose worker has died.
"""

import itertools
import math
import queue
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ClusterSettings:
    """How tasks are fed to the cluster, and how long they are waited for."""

    tasks_per_worker: int = 2  # in flight, so that no worker idles and not every task is in memory at once
    poll_seconds: float = 5.0  # between looks at whether any worker is left
    # The least time for which a cluster without workers is waited on. A dead one takes seconds to start again.
    restart_seconds: float = 60.0


SETTINGS = ClusterSettings()


class NoWorkers(Exception):
    """Every worker has gone, and none has come back."""


class DaskCluster:
    def __init__(self, backend: Any, workers: int) -> None:
        self._client = backend.client
        self._submit_options = backend.submit_kwargs | {"pure": False}
        self._capacity = SETTINGS.tasks_per_worker * max(workers, 1)
        self._patience = max(backend.wait_for_workers_timeout or math.inf, SETTINGS.restart_seconds)

    def run(self, function: Callable[..., Any], tasks: Iterable[tuple[str, Any]]) -> Iterator[tuple[str, Any]]:
        """Yield each task's key and `function(key, argument)` as it finishes, or None if its workers kept dying."""
        waiting = iter(tasks)
        in_flight: dict[Any, str] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            while True:
                for key, argument in itertools.islice(waiting, self._capacity - len(in_flight)):
                    future = self._client.submit(function, key, argument, **self._submit_options)
                    in_flight[future] = key
                    future.add_done_callback(finished.put)
                if not in_flight:
                    return
                future = self._wait(finished.get)
                try:
                    result = self._wait(future.result)  # it may have been lost with its worker, and be made again
                except Exception as error:
                    if type(error).__name__ != "KilledWorker":
                        raise
                    result = None
                yield in_flight.pop(future), result
        finally:
            for future in in_flight:
                future.cancel()

    def _wait(self, get: Callable[..., Any]) -> Any:
        """What `get(timeout=)` returns, however long that takes while the cluster has a worker."""
        last_seen = time.monotonic()
        while True:
            try:
                return get(timeout=SETTINGS.poll_seconds)
            except (queue.Empty, TimeoutError):
                if self._client.nthreads():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > self._patience:
                    raise NoWorkers from None
