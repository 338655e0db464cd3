"""Check and time a convolution on a GPU: our PyTorch path, our Triton kernels, e3nn, and the peers that are installed.

Without a GPU it runs on a tiny graph in Triton's interpreter. That checks the results, and its times mean nothing.
"""

import argparse
import importlib.util
import os
import warnings
from collections.abc import Callable, Iterator
from unittest import mock

import torch
from torch import Tensor, nn

HAS_GPU = torch.cuda.is_available()
os.environ.update(EQLAYERS_BACKEND="triton", TRITON_INTERPRET=str(int(not HAS_GPU)))

from eqlayers import Convolution  # noqa: E402
from eqlayers.backends.cpu import library  # noqa: E402
from tests.gpu.convolutions import PUBLISHED, graph_inputs  # noqa: E402

from . import gpu_peers  # noqa: E402
from .timing import Row, force_step, medians, print_table, training_step  # noqa: E402

DEVICE = "cuda" if HAS_GPU else "cpu"
OPTIONAL = {"cuequivariance_torch": gpu_peers.CuEquivariance, "openequivariance": gpu_peers.OpenEquivariance}


class InPyTorch(nn.Module):
    def __init__(self, conv: Convolution) -> None:
        super().__init__()
        self.conv = conv

    def forward(self, *inputs: Tensor) -> Tensor:
        with mock.patch.multiple(library, uses_triton=False, chosen="torch", is_missing=False):
            return self.conv(*inputs)


def derivatives(module: nn.Module, inputs: list[Tensor]) -> list[Tensor]:
    """The result, and its first and second derivatives."""
    sources = [x.detach().requires_grad_() for x in inputs[:3]]
    y = module(*sources, inputs[3])
    first = torch.autograd.grad(y.square().sum(), sources, create_graph=True)
    second = torch.autograd.grad(sum(gradient.square().sum() for gradient in first), sources)
    return [each.detach() for each in (y, *first, *second)]


def error(module: nn.Module, inputs: list[Tensor], expected: list[Tensor]) -> float:
    pairs = zip(derivatives(module, inputs), expected, strict=True)
    found = torch.stack([(x.cpu() - exact).norm() / exact.norm() for x, exact in pairs]).max().item()
    if not found < 1e-4:
        raise AssertionError(f"it computes another map: relative error {found:.2g}")
    return found


def waited(step: Callable[[], object]) -> Callable[[], object]:
    return (lambda: (step(), torch.cuda.synchronize())) if HAS_GPU else step


def rows(nodes: int, edges: int) -> Iterator[Row]:
    for name, spaces in PUBLISHED.items():
        conv = Convolution(*spaces, device=DEVICE)
        small = graph_inputs(conv, min(nodes, 50), min(edges, 1000))
        exact = [x.double() if x.is_floating_point() else x for x in small]
        expected = derivatives(gpu_peers.Peer(conv, spaces[2], gpu_peers.e3nn).double(), exact)
        small = [x.to(DEVICE) for x in small]
        ways = {"e3nn": gpu_peers.Peer(conv, spaces[2], gpu_peers.e3nn).to(DEVICE), "PyTorch path": InPyTorch(conv)}
        ways["Triton"] = conv
        errors = {way: error(module, small, expected) for way, module in ways.items()}
        for peer in (peer for package, peer in OPTIONAL.items() if importlib.util.find_spec(package)):
            try:
                module = gpu_peers.Peer(conv, spaces[2], peer).to(DEVICE)
                errors[peer.__name__], ways[peer.__name__] = error(module, small, expected), module
            except Exception as cause:  # it may lack this product, or this GPU
                yield [name, peer.__name__, f"left out: {cause!r:.100}", "", ""]
        inputs, repeats = graph_inputs(conv, nodes, edges, device=DEVICE), (3.0, 5, 2) if HAS_GPU else (0.0, 1, 0)
        times = [
            medians({way: waited(step(module, *inputs)) for way, module in ways.items()}, *repeats)
            for step in (training_step, force_step)
        ]
        yield from ([name, way, f"{errors[way]:.0e}", times[0][way], times[1][way]] for way in ways)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=500 if HAS_GPU else 2)
    parser.add_argument("--edges", type=int, default=10_000 if HAS_GPU else 2)
    options = parser.parse_args()
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "a Triton kernel")  # the PyTorch path must not be timed in its place
    place = torch.cuda.get_device_name() if HAS_GPU else "the CPU, in Triton's interpreter: the times mean nothing"
    header = "Convolution", "Way", "Error", "Forward and backward (ms)", "Second derivative (ms)"
    title = f"{options.nodes:,} nodes and {options.edges:,} edges in float32, on {place}"
    print_table(title, header, rows(options.nodes, options.edges))
