"""A device for machines without a GPU. It computes on the CPU, but keeps CUDA's rule that tensors on it do not mix with
the host's, and counts what a GPU pays for: launches, reads by the host, and uploads.

Importing this registers the device for the rest of the process. `pytest --fake-device` runs the `device` tests on it.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

backend_registration._setup_privateuseone_for_python_backend("remote")
torch.remote.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
# It has no rules for autocast, so under that every operation keeps its types.
_AUTOCAST = torch.library.Library("_", "IMPL")
_AUTOCAST.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
DEVICE, HOST = torch.device("remote", 0), torch.device("cpu")
# On CUDA these wait for the host, and the decompositions take large matrices of a batch one at a time.
DECOMPOSITIONS, LARGEST_BATCHED = {"_linalg_eigh", "_linalg_svd"}, 32
WAITING = {*DECOMPOSITIONS, "_linalg_check_errors", "nonzero", "masked_select", "_unique2", "unique_consecutive"}
TRANSFERS = {"_to_copy", "copy_", "to"}


class RemoteTensor(torch.Tensor):
    """`contents` is the host tensor that has the values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, contents):
        layout = {"strides": contents.stride(), "storage_offset": contents.storage_offset(), "dtype": contents.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, contents.shape, device=DEVICE, **layout)
        tensor.contents = contents
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return compute(operation, args, kwargs or {})

    def tolist(self):
        return self.to(HOST).tolist()

    def __repr__(self):
        return f"RemoteTensor({self.contents!r})"


def compute(operation, args, kwargs):
    name = operation.overloadpacket.__name__
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    # CUDA takes a single number, or indices, from the host.
    strays = [tensor for tensor in tensors if tensor.ndim and not isinstance(tensor, RemoteTensor)]
    if strays and name not in TRANSFERS and not name.startswith("index"):
        raise RuntimeError(f"{name} got tensors on two devices, {DEVICE} and {HOST}")
    owners = {id(tensor.contents if isinstance(tensor, RemoteTensor) else tensor): tensor for tensor in tensors}
    target = kwargs.get("device") or DEVICE
    args, kwargs = tree_map_only(RemoteTensor, lambda tensor: tensor.contents, (args, kwargs))
    result = operation(*args, **(kwargs | {"device": HOST} if "device" in kwargs else kwargs))

    def placed(tensor):
        if operation._schema.is_mutable and id(tensor) in owners:
            return owners[id(tensor)]
        # A view of an ordinary tensor is ordinary, even in inference mode.
        with torch.inference_mode(
            tensors[0].is_inference() if operation.is_view else torch.is_inference_mode_enabled()
        ):
            return RemoteTensor(tensor) if target.type == DEVICE.type else tensor

    found = tree_map_only(torch.Tensor, placed, result)
    if torch.Tag.inplace_view in operation.tags:  # such as squeeze_, which must reshape the wrapper too
        return_and_correct_aliasing(operation, (found, *args[1:]), kwargs, found)
    return found


class Remote(TorchDispatchMode):
    """Within it, tensors can be made on the device or moved there."""

    # `kernels` are the launches that are Triton's.
    launches = kernels = reads = uploads = 0

    @contextmanager
    def with_triton(self):
        """In Triton's interpreter. A kernel is one launch."""
        from triton.runtime.interpreter import InterpretedFunction

        def counted(kernel, *args, **options):
            with _disable_current_modes():
                args, options = tree_map_only(torch.Tensor, lambda tensor: tensor.contents.detach(), (args, options))
                run(kernel, *args, **options)
            self.launches, self.kernels = self.launches + 1, self.kernels + 1

        run = InterpretedFunction.run
        with mock.patch.object(InterpretedFunction, "run", counted):
            yield

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        is_made_there = getattr(kwargs.get("device"), "type", None) == DEVICE.type
        if not (is_made_there or any(isinstance(leaf, RemoteTensor) for leaf in tree_leaves((args, kwargs)))):
            return operation(*args, **kwargs)
        result, name = compute(operation, args, kwargs), operation.overloadpacket.__name__
        if not (operation.is_view or "empty" in operation.__name__):
            tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
            is_looped = name in DECOMPOSITIONS and args[0].shape[-1] > LARGEST_BATCHED
            self.launches += args[0].shape[:-2].numel() if is_looped else 1
            self.uploads += any(t.ndim and not isinstance(t, RemoteTensor) and t is not result for t in tensors)
        is_read = any(not isinstance(leaf, RemoteTensor) for leaf in tree_leaves(result) if leaf is not None)
        is_posted = name == "copy_" and args[2:] == (True,)  # non_blocking
        self.reads += (is_read and not is_posted) or name in WAITING
        return result


class Literals(torch.overrides.TorchFunctionMode):
    """`torch.tensor` passes the dispatcher by, so within this it is made on the host and moved."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.tensor and kwargs.get("device") == DEVICE:
            return torch.tensor(*args, **kwargs | {"device": HOST}).to(DEVICE)
        return function(*args, **kwargs)
