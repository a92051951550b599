"""How a method states its cost and memory, and the rates of each device.

Costs are float64 operations at the rate of the device's matrix product. They are for one batch member as if it were
alone, so that its method does not depend on its company. Each engine counts its own operations, and
`calibration` corrects those counts. Nothing is timed while planning.
"""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from ..interface import Engine, Limits
from ..system import System
from .calibration import FACTORS, Factors

NARROWEST = 20  # a narrower matrix product waits for memory, and costs as much as this width
DOUBLE = 8  # bytes
MATRIX = 4 * DOUBLE  # bytes for each entry of a dense matrix that is kept with its copies or its factorisation
LONGEST_EIGEN = 12_000  # the longest axis that is ever decomposed
_PASS, _READ = 40, 60  # on the CPU, for each element: an elementwise pass; a stored matrix through a triangular solve


@dataclass(frozen=True)
class Rates:
    """What a device does in a second, and the costs that follow."""

    second: float  # float64 operations
    float32: float  # float32 operations
    bandwidth: float  # bytes
    launches: float  # torch calls
    cache: float = math.inf  # bytes within which repeated passes are cheap
    row_launches: float = 0  # that a decomposition spends on each row of its matrix

    @property
    def call(self) -> float:
        return self.second / self.launches

    @property
    def traffic(self) -> float:
        """What moving data costs beside arithmetic, relative to the CPU that the methods' constants come from."""
        return self.second / self.bandwidth * CPU.bandwidth / CPU.second

    @property
    def sweep(self) -> float:
        """One elementwise pass, for each element."""
        return _PASS * self.traffic

    @property
    def read(self) -> float:
        """Streaming one stored matrix entry through a triangular solve."""
        return _READ * self.traffic

    @property
    def single(self) -> float:
        """The cost of a float32 step over a float64 one."""
        return 0.1 + self.second / self.float32

    def eigendecomposition(self, size: int) -> float:
        """Tridiagonalisation waits for memory, so the square term rules up to a few hundred."""
        return 10 * size**3 + 3e3 * self.traffic * size**2 + self.row_launches * size * self.call


CPU = Rates(second=8e10, float32=1.6e11, bandwidth=3.2e10, launches=2e5, cache=2**21)  # measured on two cores
# By compute capability, for one multiprocessor: float64 and float32 operations in a cycle, and bytes in a second.
_MULTIPROCESSORS = {
    (6, 0): (64, 128, 9e9),
    (7, 0): (64, 128, 1e10),
    (7, 5): (4, 128, 5e9),
    (8, 0): (128, 128, 1.3e10),
    (9, 0): (256, 256, 1.3e10),
    (10, 0): (128, 256, 1.3e10),
}
_OTHER_MULTIPROCESSOR = 4, 256, 5e9
_CUT_DOWN = re.compile(r"\bH(20|800)\b")  # these have the H100's capability, but as few float64 units as a gaming card
_USEFUL_CYCLES, _GPU_LAUNCHES = 1e9, 1.25e5  # in a second


def gpu(capability: tuple[int, int], multiprocessors: int, name: str = "") -> Rates:
    """A card's rates, a little under the peaks in its maker's data sheet. They have not been measured.

    capability: its compute capability, such as (9, 0).
    multiprocessors: how many it has.
    name: as torch reports it.
    """
    double, single, bandwidth = _MULTIPROCESSORS.get(capability, _OTHER_MULTIPROCESSOR)
    double = _OTHER_MULTIPROCESSOR[0] if _CUT_DOWN.search(name) else double
    cycles = multiprocessors * _USEFUL_CYCLES
    return Rates(double * cycles, single * cycles, multiprocessors * bandwidth, _GPU_LAUNCHES, row_launches=2)


@functools.cache
def rates_of(device: torch.device) -> Rates:
    if device.type != "cuda":
        return CPU
    card = torch.cuda.get_device_properties(device)
    return gpu((card.major, card.minor), card.multi_processor_count, card.name)


def factorisation(size: int) -> float:
    """Cholesky's n³ / 3, at two thirds of the full rate."""
    return size**3 / 2


@dataclass(frozen=True)
class Method:
    """One way to solve one system: how to build its engine, and what that will cost."""

    name: str
    preconditioner: str
    build: Callable[[System, Limits], Engine]
    reason: str
    setup: float
    column: float  # one more right-hand side
    memory: float  # bytes for one member, with the likelihood's gradient
    fixed: float = 0  # a solve's cost that does not grow with its columns
    logdet: float = 0  # value and gradient, beyond set-up
    variance: float = math.inf  # exact, on the training grid, beyond set-up
    steps: float = 0  # expected; none for a direct method
    probes: int = 0
    batched: bool = True  # whether its engine takes several members at once
    trial: bool = False  # whether it is given up after `steps`
    column_memory: float = 0  # bytes for each right-hand side, of which `memory` counts the `probes`
    variance_memory: float = 0  # bytes that exact variances take beyond their share of `memory`
    variance_share: float = 1  # which leaves out what only a gradient needs; zero if they set up an engine of their own
    family: str = ""  # its row in `calibration`

    @property
    def label(self) -> str:
        return self.name if self.preconditioner.startswith("none") else f"{self.name} ({self.preconditioner})"

    @property
    def engine_key(self) -> str:
        """Methods with the same key share one engine."""
        return f"{self.label}: {self.reason}"

    def same_engine(self, other: "Method") -> bool:
        return self.engine_key == other.engine_key

    def memory_for(self, columns: int) -> float:
        """Bytes for a solve of that many `columns` together."""
        return self.memory + (columns - max(self.probes, 1)) * self.column_memory

    def taking(self, steps: float) -> "Method":
        """The same iterative method, if it takes so many `steps`."""
        share = steps / self.steps
        return replace(
            self, steps=steps, column=share * self.column, fixed=share * self.fixed, logdet=share * self.logdet
        )

    def calibrated(self) -> "Method":
        """With the costs that measurement gives, in place of the counted ones."""
        by = FACTORS.get(self.family, Factors())
        method = self.taking(by.steps * self.steps) if self.steps else self
        return replace(
            method,
            setup=by.setup * method.setup,
            column=by.solve * method.column,
            fixed=by.solve * method.fixed,
            logdet=by.logdet * method.logdet,
            variance=by.variance * method.variance,
        )

    def solve(self, columns: int = 1) -> float:
        return self.setup + self.fixed + columns * self.column

    @property
    def likelihood(self) -> float:
        return self.solve() + self.logdet
