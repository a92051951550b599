"""Ctrl-C and SIGTERM, while the command works and while a file is written."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

MESSAGE, STATUS = "kron-gp: error: interrupted", 130
_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def _handled(handler: Callable[[int, Any], Any], replaces: Callable[[Any], bool]) -> Iterator[None]:
    """`handler` takes the signals whose present handler it `replaces`. Only the main thread receives any."""
    numbers = _STOPS if threading.current_thread() is threading.main_thread() else []
    before = {number: signal.signal(number, handler) for number in numbers if replaces(signal.getsignal(number))}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


def unwinding() -> contextlib.AbstractContextManager[None]:
    """A signal that would kill the process outright exits through the block's clean-ups."""
    return _handled(lambda number, _: sys.exit(128 + number), lambda present: present == signal.SIG_DFL)


@contextlib.contextmanager
def held() -> Iterator[None]:
    """Signals that come during the block take effect at its end."""
    arrived: list[int] = []
    try:
        with _handled(lambda number, _: arrived.append(number), callable):
            yield
    finally:
        for number in arrived:
            signal.raise_signal(number)


def raising() -> contextlib.AbstractContextManager[None]:
    """While the command's work runs, Ctrl-C raises, so that half-written files are removed."""
    return _handled(signal.default_int_handler, is_the_launchers)


def is_the_launchers(handler: Any) -> bool:
    """Whether a signal's `handler` is the one with which the command starts, and which leaves at once."""
    return getattr(handler, "__module__", None) == "kron_gp_launcher"
