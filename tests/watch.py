"""Watching tensor operations for mixed devices, and counting them and the reads back to the host."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode


def tensors_in(values):
    """An operation's arguments nest one deep at most, and `tree_leaves` would cost more than the operation."""
    lists = (value if isinstance(value, (list, tuple)) else (value,) for value in values)
    return [x for values in lists for x in values if isinstance(x, torch.Tensor)]


# Operations that make the host wait for a GPU, beside indexing by a mask; and those that launch nothing.
WAITING = {
    *("_local_scalar_dense", "nonzero", "equal", "_unique2", "unique_consecutive", "unique_dim", "bincount", "isin"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_solve_ex", "_linalg_svd", "linalg_eig", "linalg_matrix_exp"),
    *("cholesky_solve", "cholesky_inverse", "masked_select"),
}
IDLE = {"empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view", "_local_scalar_dense"}


def by_mask(name, arguments):
    return name.startswith("index") and any(x.dtype == torch.bool for x in tensors_in(arguments[1:2]))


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
        self.syncs += by_mask(name, arguments) or name in ("_local_scalar_dense", "nonzero", "equal")
        return function(*arguments, **(options or {}))


def on_host(x):
    return getattr(x.untyped_storage(), "on_host", False)


def placed(x, host):
    x.untyped_storage().on_host = host
    return x


class Traffic(TorchDispatchMode):
    """Counts the `launches` and `reads` of CPU code, as if every tensor were on a GPU until it is sent to the host.

    What is made from a tensor on the host is there too. A copy either way counts as a read, since the host waits.
    """

    launches = reads = 0

    def __enter__(self):
        self._copies = _Copies(self).__enter__()
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._copies.__exit__(*error)

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result, name = function(*arguments, **(options or {})), function.overloadpacket.__name__
        if function.is_view or name == "lift_fresh":
            return result
        given = tensors_in((*arguments, *(options or {}).values()))
        if name == "copy_":
            self.reads += on_host(given[0]) != on_host(given[1])
        if on_host(given[0]) if name == "copy_" else any(map(on_host, given)):
            for x in tensors_in([result]):
                placed(x, True)
        else:
            self.launches += name not in IDLE
            self.reads += name in WAITING or by_mask(name, arguments)
        return result


class _Copies(TorchFunctionMode):
    """On a CPU these calls never reach the dispatcher."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function, types, arguments=(), options=None):
        options, name = options or {}, getattr(function, "__name__", "")
        result = function(*arguments, **options)
        if options.get("device") == "cpu":  # by name, and not as another tensor's device
            return placed(result, True)
        fetched = name == "cpu" and not on_host(result)
        sent = name == "to" and isinstance(arguments[-1], torch.device) and on_host(result)
        if fetched or sent:
            self.counts.reads += 1
            return placed(result.clone(), fetched)
        if name == "tensor" or name in ("tolist", "new_tensor", "numpy") and not on_host(arguments[0]):
            self.counts.reads += 1
        return result
