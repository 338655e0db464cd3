"""What a computation asks of a device, counted operator by operator. On the meta device it needs no memory."""

import contextlib
import math
import weakref
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

from eqlayers.backends.triton.kernel import Program

aten = torch.ops.aten
_FREE = {aten._unsafe_view, aten.empty, aten.new_empty, aten.empty_like, aten.new_empty_strided, aten.empty_strided}
_FILLS = {aten.new_zeros, aten.new_ones, aten.zeros_like, aten.ones_like}  # they do not read their argument
_SCATTERS = {aten.scatter_add, aten.scatter_add_, aten.index_add, aten.index_add_}


def _bytes(x):
    """An expanded axis is read once."""
    return x.itemsize * math.prod(size for size, stride in zip(x.shape, x.stride(), strict=True) if stride)


def _tensors(values):
    return [x for x in tree_leaves(values) if isinstance(x, torch.Tensor)]


class Costs(TorchDispatchMode):
    """A launch is an operator that is no view. It moves the bytes of its arguments and results, each once."""

    def __init__(self):
        super().__init__()
        self.launches = self.bytes = self.operations = 0
        self.largest = 0  # the bytes of a result
        self.peak = self._held = 0  # the bytes of all results that are alive

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        name, read, written = operator.overloadpacket, _tensors((args, kwargs)), _tensors(result)
        if operator.is_view:
            return result
        for x in written:
            if not any(x.untyped_storage() is other.untyped_storage() for other in read):
                self._hold(x.untyped_storage())
        if name not in _FREE:
            self.launches += 1
            self.bytes += sum(map(_bytes, written if name in _FILLS else read + written))
            self.operations += self._operations(operator, args, kwargs or {}, result)
        return result

    @staticmethod
    def _operations(operator, args, kwargs, result):
        name = operator.overloadpacket
        if name in flop_registry:
            return flop_registry[name](*args, **kwargs, out_val=result)
        if name in _SCATTERS:
            return args[3].numel()
        if name is aten.sum:
            return args[0].numel()
        return result.numel() if torch.Tag.pointwise in operator.tags and name is not aten.clone else 0

    def _hold(self, storage):
        size = storage.nbytes()
        self._held += size
        self.largest, self.peak = max(self.largest, size), max(self.peak, self._held)
        weakref.finalize(storage, self._release, size)

    def _release(self, size):
        self._held -= size


def costs(function, inputs, parameters=(), order=1):
    """Of ``function(*inputs)``, with so many backward passes."""
    leaves = [x.requires_grad_() for x in (*inputs, *parameters) if x.is_floating_point()]
    with torch.jit.optimized_execution(False), Costs() as counted:
        results = [function(*inputs)]
        for remaining in reversed(range(order)):
            results = [y for y in results if y is not None and y.requires_grad]
            gradients = [torch.empty_like(y) for y in results]
            results = torch.autograd.grad(results, leaves, gradients, create_graph=remaining > 0, allow_unused=True)
    return counted


@contextlib.contextmanager
def triton_on_meta():
    """Triton's kernels take the meta device. A launch is not run, but counted, with its loads and stores."""

    def count(piece, grid, tensors):
        assert all(x.is_meta for x in tensors)
        counted, rows, is_sorted = _get_current_dispatch_mode(), grid[0] * grid[2], "while" in piece.source
        items = rows if not is_sorted else running["items"]
        indices = (len(piece.indices) + is_sorted) * items * piece.blocks
        counted.launches += 1
        counted.bytes += (piece.reads * items + piece.writes * rows) * tensors[0].itemsize + 8 * indices
        counted.operations += piece.operations * items

    def write(program, number, indices, operands, items, result):
        running["items"] = items
        original(program, number, indices, operands, items, result)

    running, original = {}, Program.write
    with (
        mock.patch("eqlayers.ops.dispatch.is_for_triton", lambda x: True),
        mock.patch("torch.is_autocast_enabled", lambda device: False),  # it knows no meta device
        mock.patch("eqlayers.backends.triton.trial._failure", lambda *_: None),
        mock.patch("eqlayers.backends.kernel.count_dispatch_modes", lambda: False),
        mock.patch("eqlayers.backends.triton.kernel.launch", count),
        mock.patch.object(Program, "write", write),
    ):
        yield
