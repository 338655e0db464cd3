"""The choice between a layer's PyTorch path and its kernels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._torch import is_in_forward_mode, is_old_batched, is_wrapped, missing, transforms_are_active
from ..backends.autograd import Origin, Partials, PyTorchPath, Task, apply
from ..backends.cpu import library
from ..backends.kernel import Kernel, find
from ..backends.tensors import (
    NOT_BUILT,
    PLAIN_TYPES,
    UNKNOWN_TORCH,
    has_tangent,
    is_functionalizing,
    is_plain,
    note_leaving,
    obstacle_in,
)
from ..backends.triton import trial
from ..backends.triton.kernel import TritonKernel

# torch 2.6 cannot tell exporting from compiling, and then gets standard operators for both.
_is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)


def evaluate(
    kernel: Kernel | None,
    in_pytorch: PyTorchPath,
    inputs: Sequence[Tensor],
    indices: Sequence[Tensor] = (),
    triton: TritonKernel | None = None,
    origin: Origin | None = None,
) -> Tensor:
    """``in_pytorch(*inputs, *indices)``, by a kernel where that is possible."""
    indices = indices and [bare_index(index) for index in indices]
    if kernel is not None and _is_ordinary_call(inputs, indices):
        task = Task(kernel, in_pytorch, [0], len(indices), True, origin)
        return Partials.call_plain(task, *indices, None, *inputs)[0]
    chosen = choose(kernel, inputs, indices, triton)
    return in_pytorch(*inputs, *indices) if chosen is None else run(chosen, in_pytorch, inputs, indices)


def _is_ordinary_call(inputs: Sequence[Tensor], indices: Sequence[Tensor]) -> bool:
    """The usual answer of :func:`choose`, found quickly: plain tensors on the CPU, with no mode active."""
    if torch.compiler.is_compiling() or library.chosen == "torch" or library.uses_triton or transforms_are_active():
        return False
    dtype = inputs[0].dtype
    if dtype not in library.NUMPY_TYPES or is_in_forward_mode() or torch.is_autocast_enabled("cpu"):
        return False
    for x in inputs:
        if type(x) not in PLAIN_TYPES or x.dtype is not dtype or not x.is_cpu or is_old_batched(x) or is_wrapped(x):
            return False
    for index in indices:
        if not is_plain(index) or not index.is_cpu:
            return False
    return not torch.jit.is_tracing()


def choose(
    kernel: Kernel | None, inputs: Sequence[Tensor], indices: Sequence[Tensor], triton: TritonKernel | None
) -> Kernel | None:
    """Triton's kernel, the CPU's, or ``None`` for the PyTorch path."""
    if triton is None or not is_for_triton(inputs[0]):
        return kernel if kernel is not None and can_run(inputs, indices) else None
    device = inputs[0].device
    reason = next((f"a tensor is on {x.device}, not {device}" for x in (*inputs, *indices) if x.device != device), None)
    reason = reason or _obstacle(inputs, indices, device.type) or trial.obstacle(triton.key, device, inputs[0].dtype)
    return triton if _is_clear(reason) else None


def is_for_triton(x: Tensor) -> bool:
    return library.uses_triton and (x.is_cuda or x.is_cpu and library.interprets_triton)


def run(kernel: Kernel, in_pytorch: PyTorchPath, inputs: Sequence[Tensor], indices: Sequence[Tensor]) -> Tensor:
    """A kernel that :func:`choose` gave. ``in_pytorch`` serves the gradients that it cannot take."""
    return run_by_key(kernel.key, in_pytorch, inputs, indices)


def run_by_key(key: str, in_pytorch: PyTorchPath, inputs: Sequence[Tensor], indices: Sequence[Tensor] = ()) -> Tensor:
    if torch.compiler.is_compiling():
        from ..backends.compiled import forward  # importing the compiler takes a second, so wait until it is in use

        return forward(key, list(inputs), list(indices))
    return apply(Task(find(key), in_pytorch, [0], len(indices)), *indices, None, *inputs)[0]


def flat_rows(inputs: Sequence[Tensor]) -> tuple[torch.Size, list[Tensor]]:
    """The shape to which the leading axes broadcast, and each input with those as one axis."""
    batch = inputs[0].shape[:-1]
    if any(x.shape[:-1] != batch for x in inputs):
        try:
            batch = torch.broadcast_shapes(*(x.shape[:-1] for x in inputs))
        except RuntimeError as error:
            shapes = " and ".join(str(tuple(x.shape[:-1])) for x in inputs)
            raise RuntimeError(f"the batch shapes {shapes} do not broadcast") from error
    elif len(batch) == 1:
        return batch, list(inputs)
    return batch, [x.expand(*batch, -1).reshape(-1, x.shape[-1]) for x in inputs]


def bare_index(index: Tensor) -> Tensor:
    """torch-geometric's ``EdgeIndex`` and ``Index`` only add notes to a plain tensor."""
    return index.as_tensor() if type(index) is not Tensor and hasattr(index, "as_tensor") else index


def can_run(inputs: Sequence[Tensor], indices: Sequence[Tensor] = ()) -> bool:
    """Whether a CPU kernel can take these tensors. If not, the reason is logged once."""
    if missing:
        return _is_clear(UNKNOWN_TORCH)
    for x in (*inputs, *indices):
        if not x.is_cpu:
            return _is_clear(f"a tensor is on {x.device.type}")
    reason = _obstacle(inputs, indices, "cpu")
    if reason is None and library.chosen == "torch":
        reason = NOT_BUILT if library.is_missing else "EQLAYERS_BACKEND is torch"
    return _is_clear(reason)


def _is_clear(reason: str | None) -> bool:
    if reason is None:
        return True
    if not torch.compiler.is_compiling():
        note_leaving(reason)
    elif not _is_exporting():
        from ..backends import compiled

        compiled.note_leaving(reason)
    return False


def _obstacle(inputs: Sequence[Tensor], indices: Sequence[Tensor], device: str) -> str | None:
    """Dispatch modes and function transforms that leave the tensors alone do not count: under them, a checkpoint's
    recomputation must take the path that the forward pass took.
    """
    dtype, tensors = inputs[0].dtype, (*inputs, *indices)
    for x in inputs:
        if x.dtype != dtype or dtype not in library.NUMPY_TYPES:
            return f"the kernels take float32 or float64 throughout, and a tensor is {x.dtype}"
    if torch.is_autocast_enabled(device):
        return "autocast"
    if _is_exporting() or torch.jit.is_tracing():
        return "export or tracing"
    if torch.compiler.is_compiling():  # it cannot ask a tensor for its memory
        if transforms_are_active() or any(map(has_tangent, inputs)):
            return "torch.func or forward mode under torch.compile"
    elif transforms_are_active() and is_functionalizing():
        return "torch.func.functionalize"
    else:
        for x in tensors:
            if reason := obstacle_in(x):
                return reason
    return None
