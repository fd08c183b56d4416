"""A stand-in accelerator, whose tensors are in CPU memory and whose operators are the CPU's.

Like CUDA, it refuses to mix its tensors with the CPU's, and refuses the CPU's generators. Inside
`like_mps()` it also refuses float64 and the decompositions that MPS has lacked. It counts
launches. Importing it registers a backend for good, so do that in a process of its own.
"""

import os
from collections import Counter
from contextlib import contextmanager, nullcontext
from functools import partial

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

NAME = "standin"
aten = torch.ops.aten

_MAY_MIX = {"copy_", "_to_copy", "_copy_from", "_copy_from_and_resize"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_NOT_ON_MPS = {"_linalg_eigh", "linalg_qr", "linalg_cholesky_ex", "_cholesky_solve_helper"}
_NOT_ON_MPS |= {"cholesky_solve", "_linalg_svd"}
_WITHOUT_CPU_KERNEL = {"copy_", "_to_copy", "convolution", "convolution_backward"}
_WITHOUT_CPU_KERNEL |= {"native_group_norm"}

launches = Counter()
largest = Counter()
"""The most entries that each operator has written to one tensor."""
_modes = set()


class _Module(backend_registration._DummyBackendModule):
    get_rng_state = staticmethod(lambda device=None: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, device=None: torch.set_rng_state(state))
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])
    device = staticmethod(lambda *_: nullcontext())


backend_registration._setup_privateuseone_for_python_backend(NAME, _Module())
DEVICE = torch.device(NAME, 0)
# transformers looks for kernels on the Hub for each model that it loads, and refuses this device.
os.environ["USE_HUB_KERNELS"] = "NO"


@contextmanager
def _mode(name):
    _modes.add(name)
    try:
        yield
    finally:
        _modes.remove(name)


like_mps = partial(_mode, "mps")
with_tf32 = partial(_mode, "tf32")
"""Convolutions round their factors to 11 bits, as cuDNN's do by default."""


def _is_ours(value):
    return isinstance(value, torch.Tensor) and value.device.type == NAME


def _wrapped(memory):
    """Make a storage of the device that keeps the CPU's `memory` alive."""
    storage = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), DEVICE, memory.nbytes()
    )
    storage.memory = memory
    return storage


def _set(tensor, *arguments):
    keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
    return aten.set_.source_Storage_storage_offset.redispatch(keys, tensor, *arguments)


class _Call:
    """One operator, which runs on views of its arguments as tensors of the CPU."""

    def __init__(self, operator):
        self.operator, self.name = operator, operator.overloadpacket.__name__
        self.sources, self.storages = {}, {}

    def run(self, *args, **kwargs):
        self.check(args, kwargs)
        leaving = self.name == "_to_copy" and (kwargs.get("device") or args[0].device).type != NAME
        hosts, named = tree_map(self.to_cpu, (args, kwargs))
        if self.name == "convolution" and "tf32" in _modes:
            hosts = (
                *((t.view(torch.int32) & -(2**13)).view(t.dtype) for t in hosts[:2]),
                *hosts[2:],
            )
        # torch hands a scalar that stood for a tensor back as a Python number.
        formal = zip(args, self.operator._schema.arguments, strict=False)
        unwrapped = any(isinstance(a, int | float) and str(f.type) == "Tensor" for a, f in formal)
        result = (self.operator.overloadpacket if unwrapped else self.operator)(*hosts, **named)
        if not (self.operator.is_view or self.name.startswith(("empty", "new_empty", "resize"))):
            launches[self.name] += 1
            sizes = (t.numel() for t in tree_leaves(result) if isinstance(t, torch.Tensor))
            largest[self.name] = max(largest[self.name], *sizes, 0)
        if leaving or (self.name == "copy_" and not _is_ours(args[0])):
            return result
        return tree_map(self.to_device, result)

    def check(self, args, kwargs):
        if "mps" in _modes and self.name in _NOT_ON_MPS:
            raise NotImplementedError(f"{self.name} is not implemented for the MPS device")
        if self.name in _MAY_MIX:
            return
        if (generator := kwargs.get("generator")) and not isinstance(generator, _Generator):
            raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
        # Indices may be on the CPU, and so may a scalar that is only read.
        others = args[2:] if self.name in _INDEXING else args[1:]
        strays = [t for t in tree_leaves((others, kwargs)) if torch.is_tensor(t) and t.ndim]
        written = self.name.endswith("_") or self.name in {*_INDEXING, "cat", "stack"}
        strays += [t for t in tree_leaves(args[:1]) if torch.is_tensor(t) and (t.ndim or written)]
        if not all(map(_is_ours, strays)):
            raise RuntimeError(f"{self.name}: expected all tensors on {DEVICE}, but found cpu")

    def to_cpu(self, value):
        if isinstance(value, torch.device) and value.type == NAME:
            return torch.device("cpu")
        if not _is_ours(value):
            return value
        storage, view = value.untyped_storage(), torch.empty(0, dtype=value.dtype, device="cpu")
        if hasattr(storage, "memory"):
            view.set_(storage.memory, value.storage_offset(), value.shape, value.stride())
        else:
            view.resize_(value.shape)
        self.sources[id(view)], self.storages[view.untyped_storage()._cdata] = (
            (value, view),
            storage,
        )
        return view

    def to_device(self, value):
        if not isinstance(value, torch.Tensor):
            return value
        if "mps" in _modes and value.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        memory, tensor = value.untyped_storage(), self.sources.get(id(value), [None])[0]
        if tensor is None:
            tensor = torch._C._acc.create_empty_tensor((0,), value.dtype)
        elif _place(tensor) == _place(value):
            return tensor
        storage = self.storages.get(memory._cdata)
        if storage is None or storage.nbytes() != memory.nbytes():
            storage = _wrapped(memory)
        _set(tensor, storage, value.storage_offset(), value.shape, value.stride())
        return tensor


def _place(tensor):
    return tensor.data_ptr(), tensor.shape, tensor.stride()


def _run(operator, *args, **kwargs):
    return _Call(operator).run(*args, **kwargs)


class _Generator(torch.Generator):
    """One of the device."""


class _Generators(type):
    """Stands in for `torch.Generator`, which a backend in Python cannot add to."""

    real = torch.Generator

    def __call__(cls, device="cpu"):
        return _Generator() if torch.device(device).type == NAME else cls.real(device)

    def __instancecheck__(cls, value):
        return isinstance(value, cls.real)


def _register():
    """Operators that torch composes of others stay so. Each of the rest is one launch."""
    libraries = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    libraries[0].fallback(_run, "PrivateUse1")
    libraries[1].impl("set_.source_Storage_storage_offset", _set, "PrivateUse1")
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for path in torch._C._dispatch_get_all_op_names():
        space, _, full = path.partition("::")
        name, _, overload = full.partition(".")
        if space != "aten" or name in ("set_", "is_set_to"):
            continue
        on_cpu = has_kernel(path, "CPU") or name in {*_WITHOUT_CPU_KERNEL, "native_layer_norm"}
        if on_cpu and not has_kernel(path, "CompositeImplicitAutograd"):
            operator = getattr(getattr(aten, name), overload or "default")
            libraries[1].impl(operator, partial(_run, operator), "PrivateUse1")
    return libraries


_libraries, _clone = _register(), torch.UntypedStorage.clone
torch.UntypedStorage.clone = lambda storage: (
    _wrapped(storage.memory.clone()) if hasattr(storage, "memory") else _clone(storage)
)
torch.Generator = _Generators("Generator", (), {})
torch.Tensor.is_mps = property(lambda tensor: "mps" in _modes and _is_ours(tensor))
torch.accelerator.synchronize = torch.accelerator.empty_cache = lambda device=None: None
