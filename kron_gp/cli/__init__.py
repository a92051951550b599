"""The `kron-gp` command."""

import argparse
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import interrupts
from ..library import ConvergenceError
from ..version import VERSION
from . import demo, events, fill

__all__ = ["main"]

_EXAMPLES = """examples:
  kron-gp demo
  kron-gp fill records.nc --var tmax -o filled.nc
  kron-gp events crimes.csv --shape 17 26 --step week --forecast 8 -o rates.nc --plot rates.png

Each command has its own --help."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _say(kind: str, message: object) -> None:
    print(f"kron-gp: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="kron-gp", description="Gaussian processes on grids with gaps.", epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"kron-gp {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    for module in (demo, fill, events):
        module.add_to(commands).set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    try:
        with interrupts.raising(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            options.run(options)
    except (ValueError, OSError, MemoryError, ConvergenceError, ModuleNotFoundError) as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        if interrupts.is_the_launchers(signal.getsignal(signal.SIGINT)):
            # Once an interrupt has passed through `exec`, as in a lazy import, Python exits by the signal regardless.
            sys.stdout.flush()
            signal.raise_signal(signal.SIGINT)
        print(interrupts.MESSAGE, file=sys.stderr)
        return interrupts.STATUS
    return 0
