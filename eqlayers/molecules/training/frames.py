"""What the problems on users' files share: the splits, the loss over quantities, and the metrics."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from ase.data import chemical_symbols
from torch import Tensor, nn

from ..config import Config, FilesConfig
from ..data.frames import Frame, count_among, fingerprints, hold_out, name_of, naming, read_frames
from ..data.labels import read_weight
from ..data.stated import require_hydrogens, state
from ..data.xyz import format_xyz
from ..errors import UserError
from ..files import write_text
from ..model.properties import Fit, Graph
from . import reports
from .problem import Problem, Split

Labels = dict[str, np.ndarray]  # by quantity: a row for the structure, or one for each atom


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
    fit: Fit
    weight_keys: dict[str, tuple[str, ...]] = {"frame": ("config_weight",)}  # and of any quantity

    def __init__(self, config: Config, saved: dict[str, Any] | None) -> None:
        assert isinstance(config.data, FilesConfig)
        self.config, data = config, config.data
        self.lines: list[str] = []
        paths, self.is_new, self.is_weighted = data.paths, not saved, data.weights
        files = {
            name: [f for path in names for f in read_frames(path, config.model.cutoff)] for name, names in paths.items()
        }
        prints = fingerprints(paths)
        for name, frames in files.items():
            if saved and saved["data"][name] != prints[name]:
                raise UserError(
                    f"{name_of(frames)} has changed since this run started, so it cannot resume. Start a new run"
                )
        self.labels: dict[tuple[str, int], Labels] = {}
        self.weights: dict[tuple[str, int], dict[str, float]] = {}  # of the frames that state any but one
        self.prepare(files["train"])
        usable = {name: self._labelled(frames) for name, frames in files.items()}

        val_size = 0 if data.val else data.val_size or min(max(1, round(len(usable["train"]) / 20)), 1000)
        train, val, test = hold_out(usable["train"], [val_size, data.test_size], data)
        self.frames: dict[Split, list[Frame]] = {"train": train, "val": usable.get("val", val)}
        if test := usable.get("test", test):
            self.frames["test"] = test
        self.sizes = {split: len(frames) for split, frames in self.frames.items()}
        self.reported = list(self.frames)[1:]
        self.lines.append("Frames: " + ", ".join(f"{size} {split}" for split, size in self.sizes.items()))
        for split in self.reported:
            if repeated := count_among(self.frames[split], train):
                self.lines.append(
                    f"Warning: {repeated} of the {self.sizes[split]} {split} frames are among the training frames, "
                    "so that error will look too small"
                )
        self.batch_size = min(data.batch_size, len(train) - len(train) % config.processes)
        if not self.batch_size:
            raise UserError(f"{len(train)} training frames are too few for {config.processes} processes")
        self.evaluation_batch_size = self.batch_size

        self.elements = sorted({int(z) for frame in train for z in frame.atoms.numbers})
        for frame in (frame for frames in self.frames.values() for frame in frames):
            with naming(frame.path, frame.number):
                if unseen := sorted(set(frame.atoms.numbers) - set(self.elements)):
                    raise UserError(
                        f"no training frame has the element {', '.join(chemical_symbols[z] for z in unseen)}"
                    )
        self.fit = self.make_fit()
        if saved:
            self.fit = Fit(**saved["references"])
        self.description = {"references": asdict(self.fit), "data": prints}
        # The labelled rows in a mean frame. A batch's own count would differ between the processes.
        self.rows = {
            key: np.isfinite(self.stacked("train", key)).any(1).sum() / len(train) for key in self.labels_of(train[0])
        }
        self.quantities = {key: quantity for key, quantity in self.make_quantities().items() if self.rows[key]}
        first = next(iter(self.quantities.values()))
        self.error_name = f"{first.name} MAE" + f" ({first.unit})" * bool(first.unit)

    @abstractmethod
    def prepare(self, frames: list[Frame]) -> None:
        """Find the keys, and what else reading the labels needs, in the training file."""

    @abstractmethod
    def read_labels(self, frame: Frame) -> Labels: ...

    @abstractmethod
    def check_file(self, frames: list[Frame]) -> list[Frame]:
        """Raise if a file lacks a label altogether. Returns the frames that are samples."""

    @abstractmethod
    def make_fit(self) -> Fit: ...

    @abstractmethod
    def make_quantities(self) -> dict[str, Quantity]: ...

    @abstractmethod
    def baseline(self, split: Split, key: str) -> np.ndarray:
        """The trivial prediction of a quantity, as :meth:`stacked`."""

    def labels_of(self, frame: Frame) -> Labels:
        return self.labels[frame.path, frame.number]

    def stacked(self, split: Split, key: str) -> np.ndarray:
        return np.concatenate([self.labels_of(frame)[key] for frame in self.frames[split]])

    def counts(self, split: Split) -> np.ndarray:
        """``(frames, elements)``"""
        return np.stack([(frame.atoms.numbers[:, None] == self.elements).sum(0) for frame in self.frames[split]])

    def shortest(self) -> np.ndarray:
        """``(elements, elements)``: each pair's least distance in training, or the cutoff."""
        found = np.full((len(self.elements),) * 2, self.config.model.cutoff)
        for frame in self.frames["train"]:
            source, target = np.searchsorted(self.elements, frame.atoms.numbers)[frame.edges.ends]
            np.minimum.at(found, (source, target), np.linalg.norm(frame.edges.vectors, axis=1))
        return found

    def common_fit(self, label_keys: Collection[str] = ()) -> dict[str, Any]:
        train = self.frames["train"]
        states = [state(frame.atoms, label_keys) for frame in train]
        charges, spins = sorted({charge or 0.0 for charge, _ in states}), sorted({spin or 1.0 for _, spin in states})
        if len(charges) > 1 or len(spins) > 1:
            self.lines.append("Warning: the frames differ in charge or spin, and the model sees only their atoms")
        neighbours = sum(len(frame.edges.vectors) for frame in train) / sum(len(frame.atoms) for frame in train)
        return {
            "shortest": self.shortest().tolist(),
            "elements": self.elements,
            "charges": charges,
            "multiplicities": spins,
            "neighbours": max(neighbours, 1.0),
        }

    def _labelled(self, frames: list[Frame]) -> list[Frame]:
        for frame in frames:
            with naming(frame.path, frame.number):
                require_hydrogens(frame.atoms)
                self.labels[frame.path, frame.number] = self._weighed(frame, self.read_labels(frame))
        if weighted := sum((frame.path, frame.number) in self.weights for frame in frames):
            self.lines.append(
                f"{name_of(frames)}: {weighted} frames state weights, which data.weights=false would ignore"
            )
        samples = self.check_file(frames)
        kept = [frame for frame in samples if any(np.isfinite(v).any() for v in self.labels_of(frame).values())]
        if not kept:
            raise UserError(f"{name_of(frames)} has no frame to learn from: its labels are all NaN, or of single atoms")
        if len(kept) < len(samples):
            self.lines.append(
                f"{name_of(frames)}: {len(samples) - len(kept)} frames have no label, or no weight, and are left out"
            )
        return kept

    def _weighed(self, frame: Frame, labels: Labels) -> Labels:
        """Note the frame's weights. A label whose weight is zero is missing."""
        if not self.is_weighted:
            return labels
        whole = read_weight(frame.atoms, self.weight_keys["frame"])
        weights = {key: whole * read_weight(frame.atoms, self.weight_keys.get(key, ())) for key in labels}
        if set(weights.values()) != {1}:
            self.weights[frame.path, frame.number] = weights
        return {key: values if weights[key] else np.full_like(values, np.nan) for key, values in labels.items()}

    def _targets(self, frames: Sequence[Frame]) -> dict[str, Tensor]:
        """Each quantity's labels; and under "weights", a row for each with the frames' weights."""
        targets = {key: np.concatenate([self.labels_of(frame)[key] for frame in frames]) for key in self.quantities}
        stated = [self.weights.get((frame.path, frame.number), {}) for frame in frames]
        targets["weights"] = np.array([[weights.get(key, 1.0) for weights in stated] for key in self.quantities])
        return {key: torch.from_numpy(values) for key, values in targets.items()}

    def batch(self, split: Split, items: Sequence[int]) -> tuple[Graph, dict[str, Tensor]]:
        frames = [self.frames[split][item] for item in items]
        graph = Graph.of([frame.atoms for frame in frames], [frame.edges for frame in frames], self.elements)
        return graph, self._targets(frames)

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

    def loss(self, model: nn.Module, batch: tuple[Graph, dict[str, Tensor]]) -> tuple[Tensor, Tensor]:
        graph, labels = batch
        return self._errors(model(graph), labels, graph.sizes)

    def predict(self, model: nn.Module, batch: tuple[Graph, dict[str, Tensor]]) -> list[Any]:
        graph, results = batch[0], model(batch[0])
        parts = {
            key: results[key].split(graph.sizes.tolist() if q.per_atom else 1) for key, q in self.quantities.items()
        }
        return [{key: rows[item].numpy() for key, rows in parts.items()} for item in range(len(graph.sizes))]

    def score(self, split: Split, predictions: list[Any]) -> tuple[float, float]:
        predicted = {key: np.concatenate([item[key] for item in predictions]) for key in self.quantities}
        labels = {key: self.stacked(split, key) for key in self.quantities}
        as_tensors = {key: torch.from_numpy(values) for key, values in predicted.items()}
        loss = self._errors(as_tensors, self._targets(self.frames[split]), torch.from_numpy(self.counts(split).sum(1)))[
            0
        ]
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
        return format_xyz(frame.atoms, info, {name: values for name, per_atom, values in found if per_atom})


def _sizes_of(errors: np.ndarray, known: np.ndarray) -> dict[str, Any]:
    return {"mae": float(np.abs(errors[known]).mean()), "rmse": float(np.sqrt(np.square(errors[known]).mean()))}


def root_mean_square(values: np.ndarray) -> float:
    """Of the values that are known; zero if there is none."""
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.square(known).mean())) if known.size else 0.0
