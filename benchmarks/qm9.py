"""Our model beside torch-geometric's SchNet on U0, each for the same wall time.

All go through the same trainer: the same split, references, loss, optimizer and schedule.
"""

import argparse
import tempfile
from pathlib import Path

import hydra
from omegaconf import OmegaConf
from torch import Tensor, nn
from torch_geometric.nn import SchNet
from torch_geometric.nn.models.schnet import GaussianSmearing

from eqlayers.molecules.config import ModelConfig, parse_new
from eqlayers.molecules.data.graph import Graph
from eqlayers.molecules.model.fit import Fit
from eqlayers.molecules.training.qm9 import QM9Problem
from eqlayers.molecules.training.run import train

from .timing import print_table

# The narrow one validated best of eight settings in one-minute runs, with 32 to 128 channels and 3 to 6 layers.
SCHNET = ["model.layers=6", "model.radial=25", "model.cutoff=4.0"]
SIZES = {"SchNet-32": ["model.channels=32", "trainer.lr=0.006"], "SchNet-64": ["model.channels=64"]}


class NormalGaussians(GaussianSmearing):
    """Their far tails would be subnormal numbers, which make SchNet over twice as slow on Intel processors."""

    def forward(self, dist: Tensor) -> Tensor:
        return (self.coeff * (dist.unsqueeze(1) - self.offset).square()).clamp_min(-23).exp()


class SchNetModel(nn.Module):
    """SchNet with ``channels`` features and filters, ``layers`` interactions and ``radial`` Gaussians."""

    def __init__(self, config: ModelConfig, fit: Fit) -> None:
        super().__init__()
        self.fit, self.network = (
            fit,
            SchNet(config.channels, config.channels, config.layers, config.radial, config.cutoff),
        )
        self.network.distance_expansion = NormalGaussians(0.0, config.cutoff, config.radial)

    def forward(self, graph: Graph) -> dict[str, Tensor]:
        # SchNet's own search needs pyg-lib.
        del self.network.interaction_graph
        self.network.interaction_graph = lambda *_: (graph.edge_index, graph.vectors.float().norm(dim=1))
        learned = self.network(graph.numbers, graph.positions.float(), graph.frame).double()
        return {"tensor": self.fit.baseline(graph) + self.fit.scale * learned}


class SchNetProblem(QM9Problem):
    def make_model(self) -> nn.Module:
        return SchNetModel(self.config.model, self.fit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=5.0)
    parser.add_argument("--only", nargs="+", choices=["eqlayers", "SchNet", *SIZES], default=["eqlayers", "SchNet"])
    parser.add_argument("overrides", nargs="*", help="settings for all, as for eqlayers-train")
    args = parser.parse_args()
    shared = [f"trainer.max_minutes={args.minutes}", "trainer.max_epochs=1000", "trainer.progress_bar=false"]
    contenders = {"eqlayers": (QM9Problem, [])} | {name: (SchNetProblem, SCHNET + own) for name, own in SIZES.items()}
    results = {}
    for name, (problem, own) in contenders.items():
        if not name.startswith(tuple(args.only)):
            continue
        with hydra.initialize_config_module("eqlayers.configs", version_base="1.3"):
            settings = OmegaConf.to_container(hydra.compose("config", [*shared, *own, *args.overrides]))
        del settings["run_dir"], settings["resume"]
        with tempfile.TemporaryDirectory() as folder:
            results[name] = train(parse_new(settings), Path(folder), make_problem=problem)
    print_table(
        "U0 at equal wall time",
        ["Model", "Seconds", "Steps", "Validation MAE (meV)", "Test MAE (meV)"],
        ([name, *(r[key] for key in ("train_seconds", "steps", "val_mae", "test_mae"))] for name, r in results.items()),
    )
    rivals = [name for name in results if name in SIZES]
    if rivals and "eqlayers" in results:
        best = min(rivals, key=lambda name: results[name]["test_mae"])
        print(f"our test error over {best}'s: {results['eqlayers']['test_mae'] / results[best]['test_mae']:.3f}")


if __name__ == "__main__":
    main()
