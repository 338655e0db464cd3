"""The block of ``examples/blocks/esen.py`` beside fairchem's own, with the same weights, at the size of UMA-S.

Each step starts from the positions, and ends in the gradients by them, by the features and by the weights. It needs
fairchem-core, which ``make bench-uma`` installs in an environment of its own.
"""

import copy
from concurrent.futures import ProcessPoolExecutor

import torch
from fairchem.core.models.uma.common.quaternion.quaternion_wigner_utils import create_wigner_data_module
from fairchem.core.models.uma.common.quaternion.wigner_d_hybrid import axis_angle_wigner_hybrid
from fairchem.core.models.uma.common.so3 import CoefficientMapping
from fairchem.core.models.uma.escn_md_block import eSCNMD_Block
from fairchem.core.models.uma.nn.execution_backends import ExecutionBackend
from fairchem.core.models.uma.nn.radial import PolynomialEnvelope
from torch import Tensor, nn

from eqlayers import backend
from examples.blocks.esen import ESEN
from tests.blocks.cases import CUTOFF, case_of
from tests.blocks.plain import radial
from tests.blocks.plain_frames import complex_matrices, filter_with_ends_inside

from .timing import added_megabytes, check_same, medians, print_table, training_step

CHANNELS, MAX_WEIGHT, NODES, EDGES = 128, 2, 200, 10_000


class Theirs(nn.Module):
    """``eSCNMD_Block``, with the inputs that fairchem's backbone makes for it. Only the radial basis is ours."""

    def __init__(self, ours: ESEN) -> None:
        super().__init__()
        self.basis, self.envelope = ours.basis, PolynomialEnvelope(5)
        self.mapping = CoefficientMapping(MAX_WEIGHT, MAX_WEIGHT)
        self.tables = create_wigner_data_module(lmax=MAX_WEIGHT, lmin=5)
        self.block = eSCNMD_Block(
            sphere_channels=CHANNELS,
            hidden_channels=CHANNELS,
            lmax=MAX_WEIGHT,
            mmax=MAX_WEIGHT,
            mappingReduced=self.mapping,
            SO3_grid=None,
            edge_channels_list=[ours.filter[0].in_features, CHANNELS, CHANNELS],
            cutoff=CUTOFF,
            norm_type="rms_norm_sh",
            act_type="gate",
            ff_type="spectral",
            activation_checkpoint_chunk_size=None,
            backend=ExecutionBackend(),
        )
        weights = weights_of(ours)
        assert weights.keys() == dict(self.block.named_parameters()).keys()
        self.block.load_state_dict(copy.deepcopy(weights), strict=False)

    def forward(self, x: Tensor, embeddings: Tensor, pos: Tensor, edge_index: Tensor) -> Tensor:
        source, target = edge_index
        bonds = pos[source] - pos[target]
        lengths = bonds.norm(dim=1)
        tables = {name: getattr(self.tables, name) for name in ("coeffs", "U_blocks", "custom_kernels")}
        matrices = axis_angle_wigner_hybrid(bonds, MAX_WEIGHT, **tables)
        wigner, inverse = ExecutionBackend.prepare_wigner(*matrices, self.mapping, None)
        inverse = inverse * self.envelope(lengths / CUTOFF)[:, None, None]
        ends = embeddings.index_select(0, source), embeddings.index_select(0, target)
        edges, x = torch.cat([radial(lengths, self.basis), *ends], 1), x.view(len(x), -1, CHANNELS)
        return self.block(x, edges, edge_index, wigner, inverse, len(x), scatter_target=target).flatten(1)


def weights_of(block: ESEN) -> dict[str, Tensor]:
    """Under fairchem's names."""
    filters = filter_with_ends_inside(block.filter, CHANNELS).state_dict()
    found = {f"edge_wise.so2_conv_1.rad_func.net.{name}": weight for name, weight in filters.items()}
    for number, layer, channels in ((1, block.message[0], CHANNELS), (2, block.message[2], None)):
        prefix, ((first,), *others) = f"edge_wise.so2_conv_{number}", complex_matrices(layer, channels)
        found |= {f"{prefix}.fc_m0.weight": first, f"{prefix}.fc_m0.bias": layer.bias}
        found |= {f"{prefix}.so2_m_conv.{m}.fc.weight": torch.cat(pair) for m, pair in enumerate(others)}
    for number, (norm, layer) in enumerate(zip(block.norms, (block.up, block.down), strict=True), 1):
        found[f"norm_{number}.affine_weight"] = norm.gain.view(-1, CHANNELS)
        found[f"norm_{number}.affine_bias"] = norm.bias.bias
        found[f"atom_wise.so3_linear_{number}.weight"] = torch.stack(list(layer.weights.values()))
        found[f"atom_wise.so3_linear_{number}.bias"] = layer.bias
    found["atom_wise.scalar_mlp.0.weight"] = block.gates.weights["0"]
    found["atom_wise.scalar_mlp.0.bias"] = block.gates.bias
    return {name: weight.detach() for name, weight in found.items()}


def prepare() -> tuple[dict[str, nn.Module], tuple[Tensor, ...]]:
    torch.manual_seed(0)
    ours = ESEN(CHANNELS, CUTOFF)
    for parameter in ours.parameters():  # so that no bias is zero, and no gain is one
        parameter.data += 0.01 * torch.randn_like(parameter)
    case = case_of(ours, NODES, EDGES)
    return {"fairchem": Theirs(ours), "The plain version": case.plain, "eqlayers": ours}, case.arguments


def memory(name: str) -> float:
    """Of a second step. The process must be new, as the holes that other work leaves in the heap change the figure."""
    modules, arguments = prepare()
    step = training_step(modules[name], *arguments)
    step()
    return added_megabytes(step)


def main() -> None:
    modules, arguments = prepare()
    inputs, results = [x.requires_grad_() for x in arguments[:-1]], {}
    gradient = torch.randn_like(inputs[0])
    for name, module in modules.items():
        y = module(*arguments)
        results[name] = y.detach(), *torch.autograd.grad(y, inputs, gradient)
        for found, expected in zip(results[name], results["fairchem"], strict=True):
            check_same(name, found, expected)
    times = medians({name: training_step(module, *arguments) for name, module in modules.items()}, 40.0)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        sizes = dict(zip(modules, pool.map(memory, modules), strict=True))
    rows = ([name, times[name], times["fairchem"] / times[name], sizes[name]] for name in modules)
    title = f"Forward and backward, {CHANNELS} channels, {NODES} atoms and {EDGES} edges, on {backend()}"
    print_table(title, ["Block", "Time (ms)", "Speed-up", "Added memory (MB)"], rows)


if __name__ == "__main__":
    main()
