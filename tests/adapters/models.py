"""The packages' architectures with random weights, and their inputs. The benchmarks use them too."""

import copy
import inspect
import json
import tempfile
from pathlib import Path

import ase.build
import numpy as np
import torch
from ase.neighborlist import neighbor_list


def silicon(repeats=(3, 3, 2), elements=(14,)):
    """A rattled diamond crystal: 144 atoms by default."""
    atoms = ase.build.bulk("Si", cubic=True).repeat(repeats)
    atoms.rattle(0.05, seed=0)
    atoms.numbers = np.resize(elements, len(atoms))
    return atoms


def molecules(count=5):
    """Rattled molecules of 15 atoms: butanol's formula, on butane's skeleton."""
    found = []
    for seed in range(count):
        atoms = ase.build.molecule("trans-butane") + ase.Atoms("O", [[0, 0, 2.0]])
        atoms.rattle(0.05, seed=seed)
        found.append(atoms)
    return found


def make_mace(elements, hidden="128x0e+128x1o", first="RealAgnosticResidualInteractionBlock", **options):
    from mace import modules  # before e3nn, which it makes importable

    o3 = modules.blocks.o3
    settings = {
        "r_max": 6.0,
        "num_bessel": 10,
        "num_polynomial_cutoff": 5,
        "max_ell": 3,
        "interaction_cls": modules.interaction_classes["RealAgnosticResidualInteractionBlock"],
        "interaction_cls_first": modules.interaction_classes[first],
        "num_interactions": 2,
        "num_elements": len(elements),
        "hidden_irreps": o3.Irreps(hidden),
        "MLP_irreps": o3.Irreps("16x0e"),
        "atomic_energies": np.zeros(len(elements)),
        "avg_num_neighbors": 40.0,
        "atomic_numbers": list(elements),
        "correlation": 3,
        "gate": torch.nn.functional.silu,
        "atomic_inter_scale": 1.0,
        "atomic_inter_shift": 0.0,
    }
    return modules.ScaleShiftMACE(**settings | options)


def mace_batch(model, structures):
    from mace import data, tools

    table = tools.AtomicNumberTable(model.atomic_numbers.tolist())
    items = [data.AtomicData.from_config(data.config_from_atoms(a), table, float(model.r_max)) for a in structures]
    return tools.torch_geometric.Batch.from_data_list(items).to_dict()


def make_nequip(elements, dtype="float32", **options):
    from nequip.model import NequIPGNNModel
    from nequip.utils.global_state import set_global_state

    default = torch.get_default_dtype()
    set_global_state()
    settings = {"num_layers": 4, "l_max": 2, "parity": False, "num_features": 64, "avg_num_neighbors": 40.0}
    settings |= {"per_type_energy_scales": 1.0, "per_type_energy_shifts": 0.0}
    names = [ase.data.chemical_symbols[z] for z in elements]
    model = NequIPGNNModel(seed=0, model_dtype=dtype, r_max=6.0, type_names=names, **settings | options)
    torch.set_default_dtype(default)
    return model


def nequip_batch(elements, structures):
    from nequip.data import AtomicDataDict

    frames = []
    for atoms in structures:
        target, source, shifts = neighbor_list("ijS", atoms, 6.0)
        frame = {
            "pos": torch.tensor(atoms.positions),
            "edge_index": torch.tensor(np.stack([target, source])),
            "atom_types": torch.tensor([list(elements).index(z) for z in atoms.numbers]),
        }
        if atoms.pbc.any():
            frame |= {"cell": torch.tensor(atoms.cell.array[None]), "edge_cell_shift": torch.tensor(shifts).double()}
        frames.append(frame)
    return AtomicDataDict.batched_from_list(frames)


def sevennet_batch(model, structures):
    from sevenn.atom_graph_data import AtomGraphData
    from sevenn.train.dataload import unlabeled_atoms_to_graph
    from torch_geometric.data import Batch

    model.set_is_batch_data(True)
    return Batch.from_data_list(
        [AtomGraphData.from_numpy_dict(unlabeled_atoms_to_graph(a, model.cutoff)) for a in structures]
    )


def fresh(batch):
    """The models write into their input, and mark its positions for gradients."""
    return {key: value.detach() if isinstance(value, torch.Tensor) else value for key, value in batch.items()}


def energy_and_forces(model, batch, training=False):
    if isinstance(batch, tuple):
        return model.train(training)(*batch)[:2]
    if not isinstance(batch, dict):
        output = model.train(training)(batch.clone())
        return output["inferred_total_energy"], output["inferred_force"]
    if "lattice" in batch:
        output = model.train(training)(fresh(batch))
        return output["energy"], output["forces"]
    if "node_attrs" in batch:
        output = model(fresh(batch), training=training)
        return output["energy"], output["forces"]
    output = model.train(training)(fresh(batch))
    return output["total_energy"], output["forces"]


def training_gradients(model, batch):
    energy, forces = energy_and_forces(model, batch, training=True)
    parameters = [p for p in model.parameters() if p.requires_grad and p.numel()]
    return torch.autograd.grad(energy.square().mean() + forces.square().mean(), parameters, materialize_grads=True)


def oxide(repeats=3):
    """Rattled magnesium oxide: 216 atoms by default."""
    atoms = ase.build.bulk("MgO", "rocksalt", a=4.25, cubic=True).repeat(repeats)
    atoms.rattle(0.05, seed=0)
    return atoms


def molecule_of_20():
    """Butane beside methanol, rattled."""
    other = ase.build.molecule("CH3OH")
    other.translate([0.5, 0.3, 3.4])
    atoms = ase.build.molecule("trans-butane") + other
    atoms.rattle(0.05, seed=0)
    return atoms


def make_foundation_mace(elements, hidden="128x0e+128x1o", **options):
    """The form of the current foundation models: density blocks, the Agnesi transform and a pair repulsion."""
    from mace import modules

    settings = {"distance_transform": "Agnesi", "pair_repulsion": True}
    settings["interaction_cls"] = modules.interaction_classes["RealAgnosticDensityResidualInteractionBlock"]
    return make_mace(elements, hidden, "RealAgnosticDensityInteractionBlock", **settings | options)


def mace_calculator(*committee, **options):
    from mace.calculators import MACECalculator

    dtype = str(committee[0].r_max.dtype).removeprefix("torch.")
    options = {"default_dtype": dtype, "device": "cpu"} | options
    if "models" in inspect.signature(MACECalculator).parameters:
        return MACECalculator(models=list(committee), **options)
    with tempfile.TemporaryDirectory() as folder:  # an old version takes only files
        paths = [f"{folder}/{number}.model" for number in range(len(committee))]
        for model, path in zip(committee, paths, strict=True):
            torch.save(model, path)
        return MACECalculator(paths, **options)


def nequip_calculator(model, **options):
    from nequip.integrations.ase import NequIPCalculator
    from nequip.integrations.utils import basic_transforms

    names = model.metadata["type_names"].split()
    transforms = basic_transforms(model.metadata, float(model.metadata["r_max"]), names, {n: n for n in names})
    return NequIPCalculator(model.eval(), "cpu", transforms=transforms, **options)


def sevennet_calculator(name="7net-0", **options):
    """With the pretrained weights that its wheel ships."""
    from sevenn.calculator import SevenNetCalculator

    return SevenNetCalculator(name, device="cpu", **options)


def make_sevennet(elements, **options):
    """With random weights, and the modalities a and b."""
    from sevenn import _const, util
    from sevenn.model_build import build_E3_equivariant_model

    config = copy.deepcopy(_const.DEFAULT_E3_EQUIVARIANT_MODEL_CONFIG) | _const.DEFAULT_DATA_CONFIG
    config |= util.chemical_species_preprocess([ase.data.chemical_symbols[z] for z in elements])
    config |= {"use_modality": True, "_modal_map": {"a": 0, "b": 1}, "_number_of_modalities": 2}
    config |= {"use_modal_self_inter_intro": True, "use_modal_output_block": True}
    config |= {"shift": [-1.0] * len(elements), "scale": [2.0] * len(elements), "conv_denominator": 4.0}
    return build_E3_equivariant_model(config | options)


def make_allegro(elements, dtype="float32", **options):
    from allegro.model import AllegroModel
    from nequip.utils.global_state import set_global_state

    default = torch.get_default_dtype()
    set_global_state()
    settings = {"l_max": 2, "num_layers": 2, "num_tensor_features": 32, "avg_num_neighbors": 40.0}
    settings |= {"radial_chemical_embed": {"_target_": "allegro.nn.TwoBodyBesselScalarEmbed"}}
    settings |= {"per_type_energy_scales": 1.0, "per_type_energy_shifts": 0.0}
    names = [ase.data.chemical_symbols[z] for z in elements]
    model = AllegroModel(seed=0, model_dtype=dtype, r_max=6.0, type_names=names, **settings | options)
    torch.set_default_dtype(default)
    return model


def make_tace(elements, **options):
    """With the package's default settings."""
    from tace.models import TensorModel, e3nnTACE
    from tace.models._e3nn.default import DEFAULT_MODEL_CONFIG

    statistics = {"atomic_numbers": list(elements), "avg_num_neighbors": 40.0}
    statistics |= {"atomic_energy": dict.fromkeys(elements, 0.0), "rms_forces": dict.fromkeys(elements, 1.0)}
    settings = copy.deepcopy(DEFAULT_MODEL_CONFIG) | {"cutoff": 6.0, "max_neighbors": None, "statistics": [statistics]}
    return TensorModel(e3nnTACE(**settings | {"fidelity": [settings["fidelity"]]} | options))


def tace_batch(elements, atoms):
    source, target, shifts = neighbor_list("ijS", atoms, 6.0)
    floats = {"positions": atoms.positions, "lattice": atoms.cell.array[None], "edge_shifts": shifts}
    floats["node_attrs"] = atoms.numbers[:, None] == elements
    batch = {name: torch.tensor(values, dtype=torch.get_default_dtype()) for name, values in floats.items()}
    batch |= {"edge_index": torch.tensor(np.stack([source, target])), "ptr": torch.tensor([0, len(atoms)])}
    return batch | {"batch": torch.zeros(len(atoms), dtype=torch.long)}


def make_gated_mace(elements, hidden, edge_irreps, **options):
    """With the nonlinear blocks and the product that is the same for all elements."""
    from mace import modules

    name = "RealAgnosticResidualNonLinearInteractionBlock"
    settings = {"interaction_cls": modules.interaction_classes[name], "use_agnostic_product": True}
    settings |= {"edge_irreps": modules.blocks.o3.Irreps(edge_irreps), "apply_cutoff": False}
    return make_mace(elements, hidden, name, **settings | options)


def make_mh1(elements):
    """The form of MACE-MH-1."""
    heads = ["Default", *"abcde"]
    options = {"distance_transform": "Agnesi", "pair_repulsion": True, "heads": heads}
    options |= {"atomic_energies": np.zeros((6, len(elements))), "atomic_inter_scale": [1.0] * 6}
    return make_gated_mace(elements, "512x0e+512x1o", "128x0e+128x1o", atomic_inter_shift=[0.0] * 6, **options)


def make_omol(elements, channels=1024, edge_channels=128, **options):
    """The form of MACE-OMOL, which embeds the total charge and spin."""
    common = {"type": "categorical", "per": "graph", "in_dim": 1, "emb_dim": channels}
    specs = {"total_spin": common | {"num_classes": 101}, "total_charge": common | {"num_classes": 201, "offset": 100}}
    settings = {"embedding_specs": specs, "use_embedding_readout": True, "num_interactions": 3, "correlation": 2}
    irreps = (f"{count}x0e+{count}x1o+{count}x2e" for count in (channels, edge_channels))
    return make_gated_mace(elements, *irreps, **settings | options)


def make_oam(elements):
    """The form of NequIP-OAM-L."""
    names = [ase.data.chemical_symbols[z] for z in elements]
    repulsion = {"_target_": "nequip.nn.pair_potential.ZBL", "units": "metal", "chemical_species": names}
    sizes = {"num_layers": 6, "l_max": 3, "num_features": [128, 64, 32, 32], "radial_mlp_width": 128}
    return make_nequip(elements, radial_mlp_depth=1, pair_potential=repulsion, **sizes)


def make_omni(elements, hidden="128x0e+64x1o+32x2e+32x3o", layers=11):
    """The form of SevenNet-Omni-i12."""
    scalars = hidden.partition("+")[0]
    sizes = {"irreps_manual": [scalars, *[hidden] * layers, scalars], "num_convolution_layer": layers + 1, "lmax": 3}
    options = {"is_parity": True, "self_connection_type": "linear", "cutoff": 6.0, "conv_denominator": 60.0}
    return make_sevennet(elements, channel=int(scalars.partition("x")[0]), **sizes, **options)


def screening_cells(elements, count=200, kinds=4):
    """Rattled cubic cells of eight atoms. Each has another set of so many elements."""
    generator = np.random.default_rng(0)
    for seed in range(count):
        atoms = ase.build.bulk("MgO", "rocksalt", a=generator.uniform(4.8, 5.6), cubic=True)
        atoms.numbers = np.resize(generator.choice(elements, kinds, replace=False), 8)
        atoms.rattle(0.05, seed)
        yield atoms


def make_tensornet(elements, potential=None, **options):
    from matgl.apps.pes import Potential
    from matgl.models import TensorNet

    settings = {"units": 6, "cutoff": 3.5, "rbf_type": "SphericalBessel", "use_smooth": True, "is_intensive": False}
    model = TensorNet(tuple(ase.data.chemical_symbols[z] for z in elements), **settings | options)
    references = {"element_refs": -torch.arange(1.0, len(elements) + 1), "data_std": 20.0, "data_mean": 0.5}
    return Potential(model, **references | (potential or {})).to(torch.get_default_dtype())


def pretrained_tensornet(folder):
    """From the ``model.json`` and ``state.pt`` of a published potential."""
    from matgl.apps.pes import Potential
    from matgl.models import TensorNet

    arguments = json.loads(Path(folder, "model.json").read_text())["kwargs"]["model"]["init_args"]
    state = torch.load(Path(folder, "state.pt"), "cpu", weights_only=True)
    model = TensorNet(**arguments | {"dtype": torch.float32})
    potential = Potential(model, element_refs=state["element_refs.property_offset"])
    assert not potential.load_state_dict(state, strict=False).missing_keys
    return potential


def matgl_calculator(potential, **options):
    from matgl.ext.ase import PESCalculator

    return PESCalculator(potential, **{"stress_unit": "eV/A3"} | options)


def matgl_batch(potential, structures):
    """The graphs and the cells."""
    from matgl.ext.ase import Atoms2Graph
    from torch_geometric.data import Batch

    converter = Atoms2Graph(potential.model.element_types, potential.model.cutoff)
    graphs, cells, _ = zip(*map(converter.get_graph, structures), strict=True)
    return Batch.from_data_list(graphs), torch.cat(cells)


def waters(side=3):
    """A rattled, periodic cube of water molecules, as dense as the liquid: 81 atoms by default."""
    water = ase.build.molecule("H2O")
    water.cell = [3.1] * 3
    atoms = water.repeat(side)
    atoms.pbc = True
    atoms.rattle(0.05, seed=0)
    return atoms
