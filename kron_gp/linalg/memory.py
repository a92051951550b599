"""Memory checks and reusable buffers."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy
import torch
from torch import Tensor

from . import host_memory

CHUNK = 2**24  # elements that are worked on together, unless the caller knows better
_GPU_WORKING_SET = 2**26  # elements, so that a launch takes little time beside its work
ALWAYS_FITS = 2**27  # bytes
_HUGE = 2**21  # elements
_PAGE = 256  # steps
_NUMPY_TYPES = {torch.float64: numpy.float64, torch.float32: numpy.float32}


def available(device: torch.device) -> float:
    """Bytes that can still be allocated on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return host_memory.available()


def fits(size: float, device: torch.device) -> bool:
    return size <= ALWAYS_FITS or size <= available(device)


def require(size: float, device: torch.device, what: str, advice: str = "") -> None:
    """Refuse a job of `size` bytes before it allocates."""
    if not fits(size, device):
        free = readable(available(device))
        raise MemoryError(f"{what} needs about {readable(size)}, but {free} is free on {device}. {advice}".strip())


def readable(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"


def empty(shape: Sequence[int], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Uninitialised memory. NumPy asks Linux for huge pages, which cuts the cost of first touch to a third."""
    dtype = dtype or like.dtype
    if like.device.type == "cpu" and math.prod(shape) >= _HUGE and dtype in _NUMPY_TYPES:
        return torch.from_numpy(numpy.empty(tuple(shape), _NUMPY_TYPES[dtype]))
    return like.new_empty(tuple(shape), dtype=dtype)


def copy(x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return empty(x.shape, x, dtype).copy_(x)


def chunks(count: int, size: float, budget: float = CHUNK) -> list[slice]:
    """Split `count` items of `size` elements each into runs of about `budget` elements."""
    step = max(1, int(budget // max(size, 1)))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def count(mask: Tensor, kept: int = 0) -> Tensor:
    """How many entries are true, over all but the first `kept` dimensions. CUDA would copy the whole mask as int64."""
    flat = mask.flatten(kept)
    if flat.device.type == "cpu" and not kept:
        return flat.count_nonzero()
    first, *others = flat.split(max(CHUNK // math.prod(flat.shape[:-1]), 1), -1)
    return sum((part.sum(-1) for part in others), first.sum(-1))


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Suspend `torch.autocast`: the precision of every step here is chosen, and checked."""
    with contextlib.ExitStack() as stack:
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def on_cpu(device: torch.device) -> bool:
    """Whether to take the paths that suit a CPU's cache, and not those that save a GPU launches."""
    return device.type == "cpu"


def working_set(device: torch.device, on_a_cpu: int = 2**21) -> int:
    """Elements to pass over several times in a row on `device`: `on_a_cpu` there, and far more on a GPU."""
    return on_a_cpu if on_cpu(device) else max(on_a_cpu, _GPU_WORKING_SET)


class Scratch:
    """Named buffers that live as long as one iteration loop, so that its steps allocate nothing."""

    def __init__(self) -> None:
        self._buffers: dict[object, Tensor] = {}

    def take(self, name: object, shape: Sequence[int], like: Tensor) -> Tensor:
        size = math.prod(shape)
        held = self._buffers.get(name)
        if held is None or held.numel() < size or held.dtype != like.dtype:
            self._buffers.pop(name, None)
            del held
            held = self._buffers[name] = empty((size,), like)
        return held[:size].view(tuple(shape))


class Arena:
    """Many tensors of middling size that are kept together. They are cut from slabs, which get huge pages."""

    def __init__(self, most: int) -> None:
        """`most` bounds the elements that will be asked for."""
        self._slab = min(most, 2 * _HUGE)
        self._free: Tensor | None = None

    def take(self, rows: int, columns: int, like: Tensor) -> Tensor:
        size = rows * columns
        if self._free is None or len(self._free) < size:
            self._free = empty((max(size, self._slab),), like)
        taken, self._free = self._free.split([size, len(self._free) - size])
        return taken.view(rows, columns)


class Ledger:
    """A few numbers from each step of an iteration, in pages.

    A small tensor kept from every step would stop glibc from reusing the vectors, up to 32 MB each, that the step
    has freed. The process would then grow with each step.
    """

    def __init__(self) -> None:
        self._pages: list[Tensor] = []
        self._steps = 0

    def add(self, *values: Tensor) -> None:
        if not (row := self._steps % _PAGE):
            self._pages.append(values[0].new_empty(_PAGE, len(values), *values[0].shape))
        torch.stack(values, out=self._pages[-1][row])
        self._steps += 1

    def read(self) -> Tensor:
        """``(values, *shape, steps)``."""
        return torch.cat(self._pages)[: self._steps].movedim(0, -1).contiguous()


class Precisions:
    """A constant kept in each precision that it has been asked for."""

    def __init__(self, value: Tensor) -> None:
        self.value = value.detach()
        self._copies = {value.dtype: self.value}

    def like(self, x: Tensor) -> Tensor:
        if x.dtype not in self._copies:
            cast = copy(self.value, x.dtype)
            # Subnormal numbers are slow on many processors.
            self._copies[x.dtype] = cast.masked_fill_(cast.abs() < torch.finfo(x.dtype).tiny, 0)
        return self._copies[x.dtype]
