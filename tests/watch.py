"""Watching tensor operations for mixed devices, and counting them and the reads back to the host."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Watch(TorchDispatchMode):
    syncs = operations = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        tensors = [x for x in tree_leaves((arguments, options)) if torch.is_tensor(x)]
        assert len({x.device for x in tensors}) <= 1, f"{function} mixes devices"
        name = function.overloadpacket.__name__
        self.operations += 1
        # These have no deterministic form on CUDA.
        assert name != "cumsum" or not tensors[0].is_floating_point()
        assert "median" not in name or len(arguments) == 1
        masked = name.startswith("index") and any(
            x.dtype == torch.bool for x in tree_leaves(arguments[1:2]) if torch.is_tensor(x)
        )
        self.syncs += masked or name in ("_local_scalar_dense", "nonzero", "equal")
        return function(*arguments, **(options or {}))
