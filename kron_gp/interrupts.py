"""Ctrl-C and SIGTERM, while the command starts up and while a file is written.

Importing torch takes seconds, and happens before the command's own handler exists. A program that imports the
library keeps its own handlers.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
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


def leave_at_once(*_: Any) -> None:
    os.write(2, f"{MESSAGE}\n".encode())
    os._exit(STATUS)


def raising() -> contextlib.AbstractContextManager[None]:
    """While the command's work runs, Ctrl-C raises, so that half-written files are removed."""
    return _handled(signal.default_int_handler, lambda present: present is leave_at_once)


def _is_the_command() -> bool:
    program = Path(sys.argv[0]).stem if sys.argv else ""
    return program == "kron-gp" or (program == "-m" and sys.orig_argv[-len(sys.argv)] == "kron_gp")


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, leave_at_once)
