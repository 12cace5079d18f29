"""A GPU for the tests: the real one where there is one, and a stand-in elsewhere.

The stand-in's tensors hold real values, and refuse what CUDA's tensors refuse.
"""

import contextlib
import warnings
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

# "meta" is the one other device that every build of torch can name.
REMOTE = "cuda" if torch.cuda.is_available() else "meta"
aten = torch.ops.aten
_COPIES = (aten._to_copy, aten.copy_)
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
# CUDA takes a host tensor with no axes for a number, except in these.
_NO_HOST_SCALARS = (aten.cat, aten.stack)
# CUDA has no kernels of these for integers.
_PRODUCTS = (aten.mm, aten.bmm, aten.addmm, aten.mv, aten.dot)
_WAITING = (aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.nonzero, aten.equal)
_IDLE = (aten.empty, aten.empty_like, aten.new_empty, aten.empty_strided, aten._unsafe_view)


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

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a device tensor to numpy. Use Tensor.cpu() first.")
        return self.held.numpy(force=True).copy()

    def __array__(self, *_, **__):
        return self.numpy()

    def __dlpack__(self, *_, **__):
        return self.numpy()

    def new_tensor(self, *arguments, **options):
        return self.held.new_tensor(*arguments, **options).to(options.get("device", REMOTE))

    def tolist(self):
        return self.held.tolist()

    def __format__(self, specification):
        return format(self.held, specification)


def _mapped(function, value):
    """Operators nest their tensors only in lists and tuples, and torch's own trees are slow."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, (list, tuple)):
        return type(value)([_mapped(function, x) for x in value])
    return value


def _tensors(values):
    tensors = []
    _mapped(tensors.append, values)
    return tensors


def _held(tensor):
    return tensor.held if isinstance(tensor, Remote) else tensor


def _refuse_as_cuda_would(function, arguments, keywords):
    """For a call with at least one tensor on the device."""
    kind, tensors = function.overloadpacket, _tensors((arguments, *keywords.values()))
    if kind in _COPIES:
        return
    if kind in _INDEXING:  # A tensor on the device may have its indices on the host.
        tensors = _tensors([arguments[0], *arguments[2:]])
    is_first_special = kind in _INDEXING or kind.__name__.endswith("_")
    on_host = [x for x in tensors if x.is_cpu and (x.ndim or kind in _NO_HOST_SCALARS)]
    if on_host or (is_first_special and tensors[0].is_cpu):
        raise RuntimeError(f"{function} got tensors on two devices")
    if kind in _PRODUCTS and not (tensors[0].is_floating_point() or tensors[0].is_complex()):
        raise RuntimeError(f"{function} is not implemented for integers on the device")


def _run(function, arguments, keywords):
    remote = any(isinstance(x, Remote) for x in _tensors((arguments, *keywords.values())))
    if remote:
        _refuse_as_cuda_would(function, arguments, keywords)
    if keywords.get("device") is not None:
        remote = torch.device(keywords["device"]).type == REMOTE
        keywords = keywords | {"device": torch.device("cpu")}
    if remote and keywords.get("generator") is not None:
        raise RuntimeError(f"{function} got a generator of the host for the device")
    inner = _mapped(_held, arguments)
    result = function(*inner, **{name: _mapped(_held, x) for name, x in keywords.items()})
    if inner and result is inner[0] and isinstance(result, torch.Tensor):
        return arguments[0]
    return _mapped(Remote, result) if remote else result


class _Dispatch(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        return _run(function, arguments, keywords or {})


def _by_way_of_the_host(make):
    """`torch.tensor` and its like build on a device without any dispatch that we could see."""

    def made(*arguments, device=None, requires_grad=False, **options):
        tensor = make(*arguments, **options)
        tensor = tensor if device is None else tensor.to(device)
        return tensor.requires_grad_() if requires_grad else tensor

    return made


@contextlib.contextmanager
def remote_device():
    """Within it, the device `REMOTE` computes."""
    if REMOTE == "cuda":
        yield
        return
    with (
        # A tensor subclass cannot have views in inference mode.
        mock.patch.object(torch._C, "_InferenceMode", lambda _: torch.no_grad()),
        mock.patch.object(torch, "tensor", _by_way_of_the_host(torch.tensor)),
        mock.patch.object(torch, "as_tensor", _by_way_of_the_host(torch.as_tensor)),
        # Or a module would convert a parameter's wrapper, and not the values that it holds.
        mock.patch.object(torch.__future__, "_overwrite_module_params_on_conversion", True),
        warnings.catch_warnings(),
        _Dispatch(),
    ):
        warnings.filterwarnings("ignore", ".*to a meta parameter")
        yield


class Count(TorchDispatchMode):
    """Counts the launches on the device, and names the operations that wait for it or copy."""

    def __init__(self):
        super().__init__()
        self.launches, self.crossings = [], []

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result, kind = function(*arguments, **keywords or {}), function.overloadpacket
        given, made = _tensors((arguments, *(keywords or {}).values())), _tensors(result)
        places = {x.is_cpu for x in given + made if x.ndim or kind in _COPIES or not x.is_cpu}
        if False in places and (True in places or kind in _WAITING):
            self.crossings.append(kind.__name__)
        elif False in places and not (function.is_view or kind in _IDLE):
            self.launches.append(kind.__name__)
        return result


@contextlib.contextmanager
def counted():
    with Count() as count:
        fetch = Remote.numpy

        def noted(*arguments, **options):
            count.crossings.append("numpy")
            return fetch(*arguments, **options)

        with mock.patch.object(Remote, "numpy", noted):
            yield count
