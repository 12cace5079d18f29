"""A pretend accelerator. Its tensors hold real values, and refuse what a GPU's would refuse."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

REMOTE = "meta"  # The one other device that every build of torch can name.
aten = torch.ops.aten
_MAY_MIX = (aten._to_copy.default, aten.copy_.default, aten.index.Tensor, aten.index_put_.default)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        made = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device=REMOTE,
        )
        made.held = values
        return made

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
        return _run(function, arguments, keywords or {})

    def tolist(self):
        return self.held.tolist()

    def __format__(self, specification):
        return format(self.held, specification)


def _run(function, arguments, keywords):
    tensors = [x for x in tree_leaves((arguments, keywords)) if isinstance(x, torch.Tensor)]
    remote = any(isinstance(x, Remote) for x in tensors)
    if remote and function not in _MAY_MIX and any(x.is_cpu and x.ndim for x in tensors):
        raise RuntimeError(f"{function} got tensors on two devices")
    if keywords.get("device") is not None:
        remote = torch.device(keywords["device"]).type == REMOTE
        keywords = keywords | {"device": torch.device("cpu")}
    inner = tree_map(lambda x: x.held if isinstance(x, Remote) else x, (arguments, keywords))
    result = function(*inner[0], **inner[1])
    if inner[0] and result is inner[0][0] and isinstance(result, torch.Tensor):
        return arguments[0]
    if not remote:
        return result
    return tree_map(lambda x: Remote(x) if isinstance(x, torch.Tensor) else x, result)


class RemoteDevice(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        return _run(function, arguments, keywords or {})
