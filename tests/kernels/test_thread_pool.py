"""The helper threads, when a task or the user interrupts."""

import itertools
import sys
import threading

import pytest

from dmpc._kernels.thread_pool import SpinThreadPool


@pytest.fixture(scope="module")
def pool():
    return SpinThreadPool()


def side_by_side(second_task):
    """Two tasks. The first ends only once the second has begun, which must therefore be on a worker."""
    has_begun = threading.Lock()
    has_begun.acquire()

    def second():
        has_begun.release()
        return second_task()

    return [lambda: has_begun.acquire(timeout=60), second]


def test_an_error_on_a_worker_reaches_the_caller_and_the_worker_lives_on(pool):
    with pytest.raises(ZeroDivisionError):
        pool.run(side_by_side(lambda: 1 / 0))
    assert pool.run(side_by_side(lambda: 7)) == [True, 7]


def test_ctrl_c_at_any_point_leaves_no_task_running_and_the_pool_working(pool):
    """Python raises KeyboardInterrupt as a function begins or a built-in one returns. Each such point is tried."""
    pool.run(side_by_side(int))
    running = []

    def task():
        running.append(True)
        threading.Event().wait(0.002)
        running.pop()

    def press_at(point):
        passed = itertools.count()

        def profile(frame, event, argument):
            if event in ("call", "c_return") and next(passed) == point:
                raise KeyboardInterrupt

        return profile

    for point in itertools.count():
        tasks = side_by_side(task)
        try:
            sys.setprofile(press_at(point))
            pool.run(tasks)
            sys.setprofile(None)
            break
        except KeyboardInterrupt:
            assert not running
        assert pool.run(side_by_side(lambda: 7)) == [True, 7]
    assert point > 10
