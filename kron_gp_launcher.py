"""The start of the `kron-gp` command.

Importing torch takes seconds, and Ctrl-C in that time should not print a traceback. This lies outside the package so
that it runs before that import, and so that a program which imports the library keeps its own handlers.
"""

import os
import signal
from typing import Any


def _leave_at_once(*_: Any) -> None:
    os.write(2, b"kron-gp: error: interrupted\n")
    os._exit(128 + signal.SIGINT)


def main() -> int:
    """Run the command on the process's arguments, and return its exit status."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave_at_once)
    from kron_gp import cli

    return cli.main()
