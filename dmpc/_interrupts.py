"""Ctrl-C that is not lost inside CasADi.

Python's signal handlers can run within any call of CasADi, as it solves or converts an array. If one raises, CasADi
discards the exception, and reports a failed solve, raises an error of its own, or returns None.
"""

import _signal as signal  # without the conversions to enums, which would cost each sample more than the calls do
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# Ctrl-C, and those on which programs commonly raise in order to shut down or to time out. Windows has no alarm.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name)]


@contextmanager
def interruptible() -> Iterator[Callable[[], None]]:
    """End with the exception that a signal's handler raised within, whatever has become of it since.

    It yields a check that raises that exception sooner. The handlers themselves, a user's included, run as usual.
    """
    raised: list[BaseException] = []

    def remembering(number: int, frame: Any) -> None:
        try:
            handlers[number](number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    def check() -> None:
        if raised:
            raise raised[0] from None

    handlers = _python_handlers()
    try:
        for number in handlers:
            signal.signal(number, remembering)
        yield check
    except Exception:
        check()
        raise
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is remembering:  # or the code within has set its own
                signal.signal(number, handler)
    check()


def _python_handlers() -> dict[int, Callable[[int, Any], Any]]:
    """By signal. Handlers run in the main thread only, so no other has any."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: handler for number in _SIGNALS if callable(handler := signal.getsignal(number))}
