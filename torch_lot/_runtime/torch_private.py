"""Every private name of torch's that this package uses, each with its reason.

None is read at import, and any release of torch may lack one. A question that every call asks then gets the answer
that suits a plain call. Any other use raises an error that names the feature.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache, wraps
from typing import Any, TypeVar, cast

import torch
import torch.utils.checkpoint
from torch import Tensor

# For each name, why torch's public interface does not do. The names that a plain call reads come first.
REASONS = {
    "torch._C._are_functorch_transforms_active": "to tell that a call is under torch.func",
    "torch.autograd.forward_ad._current_level": "to tell that a call is in forward mode",
    "torch._C._get_dispatch_mode": "to tell that make_fx is tracing",
    "torch._C._TorchDispatchModeKey": "to tell that make_fx is tracing",
    "torch.utils._python_dispatch._get_current_dispatch_mode": "to tell that selective checkpointing is on",
    "torch._C._current_graph_task_id": "to tell that checkpointing is repeating a call",
    "torch._C._has_storage": "to tell that a kernel can read a gradient",
    "torch._C._from_dlpack": "to take the core's results without the checks of torch.from_dlpack",
    "torch.utils._python_dispatch._pop_mode_temporarily": "to solve under selective checkpointing",
    "torch.autograd.forward_ad._set_fwd_grad_enabled": "for forward mode (jvp)",
    "torch._functorch.pyfunctorch.retrieve_current_functorch_interpreter": "for torch.func",
    "torch._C._functorch.TransformType": "for torch.func",
    "torch._C._functorch.maybe_get_level": "for torch.func",
    "torch._C._functorch.is_batchedtensor": "for torch.func",
    "torch._C._functorch.is_gradtrackingtensor": "for torch.func",
    "torch._C._functorch.get_unwrapped": "for torch.func",
    "torch._C._DisableFuncTorch": "for torch.func",
}
_Function = TypeVar("_Function", bound=Callable[..., Any])
_PLACES = {name: (module, name) for module, _, name in (path.rpartition(".") for path in REASONS)}


def _optional(name: str, default: Any = None) -> Any:
    return getattr(sys.modules.get(_PLACES[name][0]), name, default)


def _required(name: str) -> Any:
    if (found := _optional(name)) is None:
        raise _lacking(path := ".".join(_PLACES[name]), REASONS[path])
    return found


def _lacking(path: str, reason: str) -> RuntimeError:
    return RuntimeError(
        f"torch_lot needs {path} {reason}, and torch {torch.__version__} lacks it. Upgrade torch_lot, or use an older "
        "torch."
    )


def uncompiled(function: _Function) -> _Function:
    """`torch.compiler.disable`, but not until the compiler is loaded: that takes a second, and imports Triton."""
    disabled = cache(lambda: torch.compiler.disable(function))

    def call(*arguments: Any, **keywords: Any) -> Any:
        if torch.compiler.is_compiling():  # it would warn of the cache
            return torch.compiler.disable(function)(*arguments, **keywords)
        return (disabled() if "torch._dynamo" in sys.modules else function)(*arguments, **keywords)

    call.__code__ = call.__code__.replace(co_name=function.__name__)  # the compiler counts its attempts by code
    return cast(_Function, wraps(function)(call))


def constant_when_compiled(function: _Function) -> _Function:
    """`torch.compiler.assume_constant_result`, which would take a second to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def under_torch_func() -> bool:
    # Written out, so that torch.compile can trace it.
    return getattr(torch._C, "_are_functorch_transforms_active", bool)()


def may_be_in_forward_mode() -> bool:
    return _optional("_current_level", 0) >= 0


def is_traced() -> bool:
    """Whether `make_fx` is recording torch's operations."""
    mode_at, keys = _optional("_get_dispatch_mode"), _optional("_TorchDispatchModeKey")
    return mode_at is not None and keys is not None and mode_at(keys.PROXY) is not None


def has_memory(tensor: Tensor) -> bool:
    """A batched gradient, as from `is_grads_batched`, has none that a kernel could read."""
    return _optional("_has_storage", lambda _: False)(tensor) and not under_torch_func()


def is_in_backward() -> bool:
    return _optional("_current_graph_task_id", lambda: -1)() != -1


def pauses_of_selective_checkpointing() -> list[AbstractContextManager[Any]]:
    """A context that suspends it, if it is on."""
    mode = _optional("_get_current_dispatch_mode", object)()
    return [_required("_pop_mode_temporarily")()] if type(mode).__module__ == torch.utils.checkpoint.__name__ else []


def dlpack_reader() -> Any:
    return _optional("_from_dlpack", torch.from_dlpack)


def forward_mode_on() -> AbstractContextManager[Any]:
    """Torch turns forward mode off inside a `jvp` rule, which would hide the rule from a `jvp` around it."""
    return _required("_set_fwd_grad_enabled")(True)


def innermost_transform(tensor: Tensor) -> tuple[bool, bool, Tensor, AbstractContextManager[Any]]:
    """Whether it is a `jvp`; whether it maps `tensor`; and the tensor and the context that the next transform sees."""
    interpreter = _required("retrieve_current_functorch_interpreter")()
    is_jvp, is_mapped = interpreter.key() == _required("TransformType").Jvp, False
    if _required("maybe_get_level")(tensor) == interpreter.level():
        is_mapped, tensor = _required("is_batchedtensor")(tensor), _required("get_unwrapped")(tensor)
    return is_jvp, is_mapped, tensor, interpreter.lower()


def unwrapped_to_dlpack(tensor: Tensor) -> Any:
    """Under `torch.func.grad`, a tensor wraps the one that has the memory."""
    while _required("is_gradtrackingtensor")(tensor):
        tensor = _required("get_unwrapped")(tensor)
    with _required("_DisableFuncTorch")():  # torch 2.5 exports a view, which would be wrapped again
        return torch.utils.dlpack.to_dlpack(tensor)


def version_of(tensor: Tensor) -> object:
    """Tells that a tensor was written to, with no wait for its device. If it is not known, it always changes."""
    return getattr(tensor, "_version", object())


def is_replica(module: torch.nn.Module) -> bool:
    """Whether this is one of the copies that `DataParallel` makes at each call."""
    return getattr(module, "_is_replica", False)
