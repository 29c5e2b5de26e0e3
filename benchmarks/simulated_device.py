"""A second device without a GPU: tensors that compute on the CPU and keep CUDA's rules.

It refuses mixed devices, `.numpy()` and the integer products that CUDA lacks, and counts what a
GPU would launch, wait for and hold. It changes PyTorch for good, so give it a process of its own.
It rests on private parts of PyTorch, which `tests/training/test_device.py` exercises.
"""

import weakref
from collections import Counter
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor
from torch.utils import _foreach_utils, backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

NAME = "simulated"
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmm_", "addmv", "baddbmm"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# The host must read a value or a length before it can go on.
_WAITS = dict.fromkeys(
    ("_local_scalar_dense", "nonzero", "_unique2", "unique_consecutive", "unique_dim", "equal"), 1
) | {"masked_select": 1, "repeat_interleave": 1, "_linalg_check_errors": 1, "bincount": 2}
# An operation counts as one kernel, as two if it first copies or fills its result, and as several
# if it sorts or works on a list.
_SEVERAL = 10
_COMPOUND = {"sort", "nonzero", "_unique2", "unique_consecutive", "bincount", "_fused_adam_"}
_COPY_FIRST = {"addmm", "baddbmm", "masked_fill", "index_add", "index_put", "constant_pad_nd"}
_COPY_FIRST |= {"select_backward", "slice_backward"}
_NO_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_NO_KERNEL |= {"_unsafe_view", "_local_scalar_dense", "_conj"}


class OnDevice(Tensor):
    """Reports the simulated device, and keeps its numbers in `host`."""

    host: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host: Tensor) -> "OnDevice":
        layout = host.shape, host.stride(), host.storage_offset()
        self = Tensor._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=f"{NAME}:0")
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        return simulation.__torch_dispatch__(op, (), args, kwargs)

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.host.__reduce_ex__(protocol)


class Simulation(TorchDispatchMode):
    """`launches` and `waits` count by operation, and `peak` is the most bytes held at once."""

    def __init__(self) -> None:
        super().__init__()
        self.launches, self.waits = Counter[str](), Counter[str]()
        self.memory, self.held, self.peak = 2**30, 0, 0
        self._storages: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()

    def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs, given = op.overloadpacket.__name__, dict(kwargs or {}), list[Tensor]()
        plain = _each(
            lambda t: given.append(t) or getattr(t, "host", t), [args, [*kwargs.values()]]
        )
        own = [t for t in given if isinstance(t, OnDevice)]
        target = kwargs.get("device")
        stays = bool(own) if target is None else target.type == NAME
        if not own and not stays:
            return op(*args, **kwargs)
        if op.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
            with self:  # inference mode hands these over whole
                return op.decompose(*args, **kwargs)
        kwargs = dict(zip(kwargs, plain[1], strict=True))
        kwargs |= {} if target is None else {"device": torch.device("cpu")}
        self._count(op, name, args, given, crosses=name == "_to_copy" and stays != bool(own))
        result = (torch.conj_physical if name == "_conj" else op)(*plain[0], **kwargs)
        if not stays:
            return result
        same = {} if op.is_view else {id(getattr(t, "host", t)): t for t in given}
        with torch.inference_mode(own[0].is_inference() if op.is_view else _in_inference()):
            return _each(lambda t: self._wrap(t, same.get(id(t))), result)

    def _count(self, op: Any, name: str, args: Any, given: list[Tensor], crosses: bool) -> None:
        on_host = [t for t in given if not isinstance(t, OnDevice) and t.ndim]
        indices = [t for t in args[1] if t is not None] if name in _INDEXING else []
        may_mix = name in ("copy_", "_to_copy") or (indices and isinstance(args[0], OnDevice))
        if on_host and (not may_mix or (indices and args[2:] and args[2] is on_host[-1])):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")
        if name in _PRODUCTS and not (given[0].is_floating_point() or given[0].is_complex()):
            raise RuntimeError(f"{name} is not implemented for {given[0].dtype} on CUDA")
        self.waits[name] += _WAITS.get(name, 0) + (crosses or bool(on_host))
        self.waits[name] += sum(t.dtype == torch.bool for t in indices)
        if not op.is_view and name not in _NO_KERNEL:
            copies = name in _COPY_FIRST and not (name == "addmm" and args[0].ndim == 1)
            is_compound = name in _COMPOUND or name.startswith("_foreach")
            self.launches[name] += _SEVERAL if is_compound else 1 + copies

    def _wrap(self, host: Tensor, given: Tensor | None = None) -> Tensor:
        if given is not None:  # changed in place
            if (given.shape, given.stride()) != (host.shape, host.stride()):
                with torch._C._DisableTorchDispatch():
                    given.data = OnDevice(host)
            return given
        if (storage := host.untyped_storage()) not in self._storages:
            self._storages.add(storage)
            self._hold(storage.nbytes())
            weakref.finalize(storage, self._hold, -storage.nbytes())
        return OnDevice(host)

    def _hold(self, n_bytes: int) -> None:
        self.held += n_bytes
        self.peak = max(self.peak, self.held)


def _each(change: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_each(change, v) for v in value)
    return change(value) if isinstance(value, Tensor) else value


def _copy_in(source: Tensor, target: OnDevice, non_blocking: bool = False) -> Tensor:
    simulation.waits["tensor"] += 1
    target.host.copy_(source)
    return target


class _Backend(backend_registration._DummyBackendModule):
    def get_device_properties(self, device: object) -> SimpleNamespace:
        return SimpleNamespace(name="simulated", total_memory=simulation.memory)


_in_inference = torch.is_inference_mode_enabled
simulation = Simulation()
backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
DEVICE = torch.device(NAME, 0)
_foreach_utils._foreach_supported_types.append(OnDevice)
torch.autograd.set_multithreading_enabled(False)
torch.__future__.set_overwrite_module_params_on_conversion(True)
# torch.tensor(..., device=...) passes every mode by, and needs these two.
_kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
_kernels.impl("_copy_from", _copy_in)
_kernels.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: OnDevice(torch.empty_strided(size, stride, dtype=dtype)),
)


class _Accelerator(CPUAccelerator):
    def setup_device(self, device: torch.device) -> None:
        """Take any device."""


def strategy() -> SingleDeviceStrategy:
    """Return what puts a Trainer on the device. Run it inside `with simulation`."""
    return SingleDeviceStrategy(DEVICE, _Accelerator())
