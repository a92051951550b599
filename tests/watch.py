"""Watching tensor operations for mixed devices, and counting them and the reads back to the host."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode


def tensors_in(values):
    """An operation's arguments nest one deep at most, and `tree_leaves` would cost more than the operation."""
    lists = (value if isinstance(value, (list, tuple)) else (value,) for value in values)
    return [x for values in lists for x in values if isinstance(x, torch.Tensor)]


class Watch(TorchDispatchMode):
    syncs = operations = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        tensors = tensors_in((*arguments, *options.values()) if options else arguments)
        assert len({x.device for x in tensors}) <= 1, f"{function} mixes devices"
        name = function.overloadpacket.__name__
        self.operations += 1
        # These have no deterministic form on CUDA.
        assert name != "cumsum" or not tensors[0].is_floating_point()
        assert "median" not in name or len(arguments) == 1
        masked = name.startswith("index") and any(x.dtype == torch.bool for x in tensors_in(arguments[1:2]))
        self.syncs += masked or name in ("_local_scalar_dense", "nonzero", "equal")
        return function(*arguments, **(options or {}))
