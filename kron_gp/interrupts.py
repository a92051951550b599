"""Ctrl-C while the command starts up.

Importing torch takes seconds, and happens before the command's own handler exists. A program that imports the
library is left alone.
"""

import os
import signal
import sys
from pathlib import Path
from typing import Any

MESSAGE, STATUS = "kron-gp: error: interrupted", 130


def leave_at_once(*_: Any) -> None:
    os.write(2, f"{MESSAGE}\n".encode())
    os._exit(STATUS)


def _is_the_command() -> bool:
    program = Path(sys.argv[0]).stem if sys.argv else ""
    return program == "kron-gp" or (program == "-m" and sys.orig_argv[-len(sys.argv)] == "kron_gp")


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, leave_at_once)
