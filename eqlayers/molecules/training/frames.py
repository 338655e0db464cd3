"""What the problems on users' files share: the splits, the loss over quantities, and the metrics."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from ase import Atoms
from ase.data import chemical_symbols
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor, nn

from ..config import Config, FilesConfig
from ..data.distances import check_distances, mean_neighbours
from ..data.frames import (
    Frame,
    Labels,
    fingerprints,
    hold_out,
    identities,
    name_of,
    naming,
    read_frames,
)
from ..data.graph import Graph, find_edges
from ..data.labels import read_weight
from ..data.stated import require_hydrogens, state
from ..data.xyz import format_xyz
from ..errors import UserError
from ..files import write_text
from ..model.fit import Fit
from . import reports
from .defaults import for_frames
from .problem import Batch, Problem, Split


class Quantity(NamedTuple):
    name: str
    unit: str
    per_atom: bool
    weight: float  # in the loss, for an error of one unit
    grows: bool = False  # whether an error counts divided by the number of atoms
    squared: bool = False  # whether the loss takes the squares of the errors, and not their lengths


class FramesProblem(Problem):
    """The loss is a weighted sum of each quantity's error length in a frame, or its square. The first is logged."""

    quantities: dict[str, Quantity]
    weight_keys: dict[str, tuple[str, ...]] = {"frame": ("config_weight",)}  # and of any quantity
    label_keys: Collection[str] = ()  # which state no charge or spin, whatever their names

    def __init__(self, config: Config, saved: dict[str, Any] | None) -> None:
        assert isinstance(config.data, FilesConfig)
        self.config, self.data, self.is_new = config, config.data, not saved
        self.lines: list[str] = []
        self.shows_progress = config.trainer.progress_bar and rank_zero_only.rank == 0  # type: ignore[attr-defined]
        paths = self.data.paths
        files = {split: self._read(names, split == "train") for split, names in paths.items()}
        self.fingerprints = fingerprints(paths)
        for split, frames in files.items():
            if saved and saved["data"][split] != self.fingerprints[split]:
                raise UserError(
                    f"{name_of(frames)} has changed since this run started, so it cannot resume. Start a new run"
                )
        self._split(files)
        self._find_elements()
        train = self.frames["train"]
        if self.is_new:
            cutoff = config.model.cutoff
            self.shortest = check_distances([*self.frames.values()], self.elements, cutoff, self.shows_progress)
            self.neighbours = max(mean_neighbours(train, cutoff), 1.0)
            values, chosen = for_frames(config, train, self.neighbours)
            self.config = config.decide(values)
            self.lines += chosen
        self.batch_size = min(self.config.data.batch_size, len(train) - len(train) % config.processes)
        if not self.batch_size:
            raise UserError(f"{len(train)} training frames are too few for {config.processes} processes")
        self.evaluation_batch_size = self.batch_size

        self.fit = Fit(**saved["references"]) if saved else self.make_fit()
        # The labelled rows in a mean frame. A batch's own count would differ between the processes.
        self.rows = {
            key: sum(np.isfinite(values).any(1).sum() for values in self.in_blocks(key)) / len(train)
            for key in train[0].labels
        }
        self.quantities = {key: quantity for key, quantity in self.make_quantities().items() if self.rows[key]}
        first = next(iter(self.quantities.values()))
        self.error_name = f"{first.name} MAE" + f" ({first.unit})" * bool(first.unit)

    def survey(self, frames: Iterator[tuple[Frame, Atoms]]) -> Iterable[tuple[Frame, Atoms]]:
        """The training frames again, after finding in them what reading their labels needs."""
        return frames

    @abstractmethod
    def read_labels(self, atoms: Atoms) -> Labels: ...

    @abstractmethod
    def check_file(self, frames: list[Frame], is_training: bool) -> list[Frame]:
        """Raise if the frames just read lack a label altogether. Returns those that are samples."""

    @abstractmethod
    def make_fit(self) -> Fit: ...

    @abstractmethod
    def make_quantities(self) -> dict[str, Quantity]: ...

    @abstractmethod
    def baseline(self, split: Split, key: str) -> np.ndarray:
        """The trivial prediction of a quantity, as :meth:`stacked`."""

    def _read(self, paths: list[str], is_training: bool) -> list[Frame]:
        found = (pair for path in paths for pair in read_frames(path, self.config.model.cutoff, self.shows_progress))
        frames = []
        for frame, atoms in self.survey(found) if is_training else found:
            with naming(frame.path, frame.number):
                require_hydrogens(atoms)
                frame.labels, frame.state = self.read_labels(atoms), state(atoms, self.label_keys)
                if self.data.weights:
                    self._weigh(frame, atoms)
            frames.append(frame)
        samples, name = self.check_file(frames, is_training), name_of(frames)
        if weighted := sum(frame.weights is not None for frame in frames):
            self.lines.append(f"{name}: {weighted} frames state weights, which data.weights=false would ignore")
        kept = [frame for frame in samples if any(np.isfinite(values).any() for values in frame.labels.values())]
        if not kept:
            raise UserError(f"{name} has no frame to learn from: its labels are all NaN, or of single atoms")
        if len(kept) < len(samples):
            self.lines.append(
                f"{name}: {len(samples) - len(kept)} frames have no label, or no weight, and are left out"
            )
        return kept

    def _weigh(self, frame: Frame, atoms: Atoms) -> None:
        """A label whose weight is zero is missing."""
        whole = read_weight(atoms, self.weight_keys["frame"])
        weights = {key: whole * read_weight(atoms, self.weight_keys.get(key, ())) for key in frame.labels}
        if set(weights.values()) != {1}:
            frame.weights = weights
            frame.labels |= {key: np.full_like(frame.labels[key], np.nan) for key in weights if not weights[key]}

    def _split(self, files: dict[str, list[Frame]]) -> None:
        data = self.data
        val_size = 0 if data.val else data.val_size or min(max(1, round(len(files["train"]) / 20)), 1000)
        train, val, test = hold_out(files["train"], [val_size, data.test_size], data)
        self.frames: dict[Split, list[Frame]] = {"train": train, "val": files.get("val", val)}
        if test := files.get("test", test):
            self.frames["test"] = test
        self.sizes = {split: len(frames) for split, frames in self.frames.items()}
        self.reported = list(self.frames)[1:]
        self.lines.append("Frames: " + ", ".join(f"{size} {split}" for split, size in self.sizes.items()))
        trained_on = identities(train)
        for split in self.reported:
            if repeated := np.isin(identities(self.frames[split]), trained_on).sum():
                self.lines.append(
                    f"Warning: {repeated} of the {self.sizes[split]} {split} frames are among the training frames, "
                    "so that error will look too small"
                )

    def _find_elements(self) -> None:
        self.elements = sorted({z for frame in self.frames["train"] for z in frame.elements})
        for frame in (frame for split in self.reported for frame in self.frames[split]):
            if unseen := ", ".join(chemical_symbols[z] for z in sorted(frame.elements.difference(self.elements))):
                with naming(frame.path, frame.number):
                    raise UserError(f"no training frame has the element {unseen}")

    def stacked(self, split: Split, key: str) -> np.ndarray:
        return np.concatenate([frame.labels[key] for frame in self.frames[split]])

    def in_blocks(self, key: str) -> Iterator[np.ndarray]:
        """The training labels as :meth:`stacked`, without a copy of them all."""
        train = self.frames["train"]
        for start in range(0, len(train), 1000):
            yield np.concatenate([frame.labels[key] for frame in train[start : start + 1000]])

    def counts(self, split: Split) -> np.ndarray:
        """``(frames, elements)``"""
        present = (frame.structure.numbers.tobytes() for frame in self.frames[split])
        return np.array([[numbers.count(z) for z in self.elements] for numbers in present])

    def common_fit(self) -> dict[str, Any]:
        train = self.frames["train"]
        states = {frame.state for frame in train}
        charges, spins = sorted({charge or 0.0 for charge, _ in states}), sorted({spin or 1.0 for _, spin in states})
        if len(charges) > 1 or len(spins) > 1:
            self.lines.append("Warning: the frames differ in charge or spin, and the model sees only their atoms")
        return {
            "shortest": self.shortest.tolist(),
            "elements": self.elements,
            "charges": charges,
            "multiplicities": spins,
            "neighbours": self.neighbours,
        }

    def _targets(self, frames: Sequence[Frame]) -> dict[str, Tensor]:
        """Each quantity's labels; and under "weights", a row for each with the frames' weights."""
        targets = {key: np.concatenate([frame.labels[key] for frame in frames]) for key in self.quantities}
        stated = [frame.weights or {} for frame in frames]
        targets["weights"] = np.array([[weights.get(key, 1.0) for weights in stated] for key in self.quantities])
        return {key: torch.from_numpy(values) for key, values in targets.items()}

    def batch(self, split: Split, items: Sequence[int]) -> Batch:
        frames = [self.frames[split][item] for item in items]
        structures = [frame.structure for frame in frames]
        return Graph.of(structures, find_edges(structures, self.config.model.cutoff)), self._targets(frames)

    def _errors(self, predicted: dict[str, Tensor], labels: dict[str, Tensor], sizes: Tensor) -> tuple[Tensor, Tensor]:
        losses, errors = [], []
        for (key, quantity), weights in zip(self.quantities.items(), labels["weights"], strict=True):
            known = labels[key].isfinite()
            difference = predicted[key].where(known, 0) - labels[key].where(known, 0)
            squares, counts = difference.square().sum(1), known.any(1).to(difference)
            if quantity.per_atom:
                frame = torch.arange(len(sizes)).repeat_interleave(sizes)
                squares, counts = (v.new_zeros(len(sizes)).index_add(0, frame, v) for v in (squares, counts))
            if quantity.squared:
                terms = quantity.weight * squares
            else:  # over a frame's labelled rows, their number times their root mean square; smooth at zero
                terms = (counts * squares + (1e-6 / quantity.weight) ** 2).sqrt() / (sizes if quantity.grows else 1)
            rows = self.rows[key] * len(sizes)
            losses.append(quantity.weight * (weights * terms).sum() / rows)
            errors.append(difference.detach().abs().mean(1).sum() / rows)
        return torch.stack(losses).sum(), errors[0]

    def loss(self, model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
        graph, labels = batch
        return self._errors(model(graph), labels, graph.sizes)

    def predict(self, model: nn.Module, batch: Batch) -> list[Any]:
        graph, results = batch[0], model(batch[0])
        parts = {
            key: results[key].split(graph.sizes.tolist() if q.per_atom else 1) for key, q in self.quantities.items()
        }
        return [{key: rows[item].numpy() for key, rows in parts.items()} for item in range(len(graph.sizes))]

    def score(self, split: Split, predictions: list[Any]) -> tuple[float, float]:
        predicted = {key: np.concatenate([item[key] for item in predictions]) for key in self.quantities}
        labels = {key: self.stacked(split, key) for key in self.quantities}
        as_tensors = {key: torch.from_numpy(values) for key, values in predicted.items()}
        sizes = torch.tensor([frame.size for frame in self.frames[split]])
        loss, _ = self._errors(as_tensors, self._targets(self.frames[split]), sizes)
        first = next(key for key in self.quantities if np.isfinite(labels[key]).any())
        return float(loss), _sizes_of(predicted[first] - labels[first], np.isfinite(labels[first]))["mae"]

    def report(self, run_dir: Path | None, predictions: dict[Split, list[Any]]) -> dict[str, Any]:
        metrics: dict[str, Any] = {}
        for split, items in predictions.items():  # the last one is drawn and printed
            metrics[split], panels = {}, []
            for key, quantity in self.quantities.items():
                labels, baseline = self.stacked(split, key), self.baseline(split, key)
                values, known = np.concatenate([item[key] for item in items]), np.isfinite(labels)
                if not known.any():
                    continue
                metrics[split][quantity.name] = entry = {"unit": quantity.unit, **_sizes_of(values - labels, known)}
                entry |= {f"baseline_{name}": size for name, size in _sizes_of(baseline - labels, known).items()}
                spread = _sizes_of(labels - np.where(known, labels, 0).sum(0) / known.sum(0).clip(1), known)["rmse"]
                entry["relative_rmse"] = entry["rmse"] / spread if spread else None
                if quantity.grows:
                    per_atom = _sizes_of((values - labels) / self.counts(split).sum(1, keepdims=True), known)
                    entry |= {f"{name}_per_atom": size for name, size in per_atom.items()}
                offset = baseline if quantity.grows else 0  # total energies would hide every error
                name = quantity.name + " minus reference" * quantity.grows
                panels.append((name, quantity.unit, (labels - offset)[known], (values - offset)[known]))
        title = {"val": "validation", "test": "test"}[split]
        if run_dir is not None:
            reports.draw_parity(run_dir, title.capitalize(), panels)
            write_text(run_dir / f"{split}_predictions.xyz", "".join(map(self._format, self.frames[split], items)))
            for name, entry in metrics[split].items():
                unit = f" {entry['unit']}".rstrip()
                print(f"{name} {title} MAE: {entry['mae']:.4g}{unit}, RMSE: {entry['rmse']:.4g}{unit}")
        name, entry = next(iter(metrics[split].items()))
        test_mae = entry["mae"] if split == "test" else None
        return {
            "target": name,
            "unit": entry["unit"],
            "test_mae": test_mae,
            "baseline_mae": entry["baseline_mae"],
            **metrics,
        }

    def _format(self, frame: Frame, prediction: Labels) -> str:
        found = [(f"predicted_{q.name}", q.per_atom, prediction[key]) for key, q in self.quantities.items()]
        info = {
            name: values.squeeze() for name, per_atom, values in found if not per_atom and np.isfinite(values).all()
        }
        return format_xyz(frame.to_atoms(), info, {name: values for name, per_atom, values in found if per_atom})


def _sizes_of(errors: np.ndarray, known: np.ndarray) -> dict[str, Any]:
    return {"mae": float(np.abs(errors[known]).mean()), "rmse": float(np.sqrt(np.square(errors[known]).mean()))}


def root_mean_square(blocks: Iterable[np.ndarray]) -> float:
    """Of the values that are known; zero if there is none."""
    total, count = np.sum([(np.nansum(np.square(values)), np.isfinite(values).sum()) for values in blocks], axis=0)
    return float(np.sqrt(total / max(count, 1)))
