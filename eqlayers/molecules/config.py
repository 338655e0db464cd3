"""The settings of a run, and their checks. A config is plain data: nothing in it is ever instantiated."""

import glob
import math
import typing
from collections.abc import Collection, Mapping
from dataclasses import MISSING, asdict, dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from ..spaces.voigt import ORDERS
from .data import units
from .data.qm9 import COLUMNS, EIGENVALUES, MOLECULES
from .errors import UserError
from .networks.manybody import Size

Section = TypeVar("Section")


def _within(section: Any, prefix: str, **ranges: tuple[float, float]) -> None:
    for name, (low, high) in ranges.items():
        value = getattr(section, name)
        if value is not None and not (low <= value <= high and math.isfinite(value)):
            allowed = f"at least {low}" if high == math.inf else f"from {low} to {high}"
            raise UserError(f"{prefix}{name} must be {allowed}, got {value}")


def _among(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise UserError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


_COUNT = (1, math.inf)
_SEED = (0, 2**32 - 1)


@dataclass(frozen=True)
class ModelConfig:
    max_rank: int
    channels: int
    hidden: int
    layers: int
    cutoff: float
    radial: int
    name: str = "cartesian"
    sent_rank: int = 1  # not for the Cartesian model
    tensors: str = "spherical"  # for the skeleton model alone; as a checkpoint without the key was trained
    # For the many-body model alone.
    degree: int = 2
    edge_hidden: int = 32
    smooth: bool = False

    def __post_init__(self) -> None:
        _within(self, "model.", max_rank=(0, 4), channels=(1, 4096), hidden=(1, 8192), layers=(1, 64))
        _within(
            self, "model.", cutoff=(1, 100), radial=(2, 1024), sent_rank=(0, 4), degree=(1, 4), edge_hidden=(1, 1024)
        )
        _among("model.name", self.name, ("skeleton", "manybody", "cartesian"))
        _among("model.tensors", self.tensors, ("irreducible", "cartesian", "spherical"))

    @property
    def size(self) -> Size:
        return Size(*(getattr(self, name) for name in Size._fields))


@dataclass(frozen=True)
class DataConfig:
    train_size: int
    val_size: int
    test_size: int
    split_seed: int
    batch_size: int
    num_workers: int
    cache_dir: str | None

    def __post_init__(self) -> None:
        _within(self, "data.", train_size=(1, 110_000), val_size=(1, 10_000), test_size=(1, MOLECULES - 120_000))
        _within(self, "data.", split_seed=_SEED, batch_size=(1, self.train_size), num_workers=(0, 256))


@dataclass(frozen=True)
class TargetConfig:
    name: str
    column: str
    unit: str
    factor: float
    readout: str

    def __post_init__(self) -> None:
        _among("target.column", self.column, (*COLUMNS, EIGENVALUES))
        readouts = ("polarizability",) if self.column == EIGENVALUES else ("sum", "pool", "dipole", "extent")
        _among("target.readout", self.readout, readouts)
        _within(self, "target.", factor=(1e-30, math.inf))


@dataclass(frozen=True)
class FilesConfig:
    dir: str
    train: str | list  # names or globs
    val: str | list | None
    test: str | list | None
    val_size: int | None
    test_size: int
    shuffle: bool
    split_seed: int
    batch_size: int
    num_workers: int
    weights: bool = False  # as a checkpoint without the key was trained

    def __post_init__(self) -> None:
        for name in ("train", "val", "test"):
            names = getattr(self, name)
            if isinstance(names, list) and not (names and all(isinstance(item, str) for item in names)):
                raise UserError(f"data.{name} must be a file's name, a glob, or a list of them; got {names!r}")
        _within(self, "data.", val_size=_COUNT, test_size=(0, math.inf), batch_size=_COUNT)
        _within(self, "data.", split_seed=_SEED, num_workers=(0, 256))
        for name in ("val", "test"):
            if getattr(self, name) and getattr(self, f"{name}_size"):
                raise UserError(f"give data.{name}, a file, or data.{name}_size, frames of the training file; not both")

    @property
    def paths(self) -> dict[str, list[str]]:
        """Each split's files, once each. A name that exists is no glob."""
        found = {}
        for split, names in {"train": self.train, "val": self.val, "test": self.test}.items():
            if names is not None:
                matches = (
                    path for name in ([names] if isinstance(names, str) else names) for path in self._matches(name)
                )
                found[split] = list(dict.fromkeys(matches))
        return found

    def _matches(self, name: str) -> list[str]:
        folder, pattern = Path(self.dir).expanduser(), str(Path(name).expanduser())
        if (folder / pattern).exists() or glob.escape(pattern) == pattern:
            return [str(folder / pattern)]
        if not (matches := sorted(glob.glob(pattern, root_dir=folder, recursive=True))):
            raise UserError(f"no such file, and none that matches: {folder / pattern}")
        return [str(folder / match) for match in matches]


@dataclass(frozen=True)
class PotentialConfig:
    kind: str
    energy_key: str | None
    forces_key: str | None
    stress_key: str | None
    energy_weight: float
    forces_weight: float
    stress_weight: float
    # These defaults are what a checkpoint without the key was trained with. A new run's are in configs/.
    energy_unit: str = "eV"
    forces_unit: str | None = None
    stress_unit: str = "eV/A3"
    forces_sign: int = 1
    stress_sign: int = 1
    voigt_order: str = "voigt"
    check: bool = False
    core: bool = False

    @property
    def energy_factor(self) -> float:
        return units.ENERGY[self.energy_unit]

    @property
    def forces_factor(self) -> float:
        return self.forces_sign * (units.FORCES[self.forces_unit] if self.forces_unit else self.energy_factor)

    def __post_init__(self) -> None:
        _among("target.energy_unit", self.energy_unit, units.ENERGY)
        _among("target.forces_unit", self.forces_unit or "eV/A", units.FORCES)
        _among("target.stress_unit", self.stress_unit, units.STRESS)
        _among("target.voigt_order", self.voigt_order, ORDERS)
        for name in ("forces_sign", "stress_sign"):
            _among(f"target.{name}", str(getattr(self, name)), ("1", "-1"))
        weight = (1e-9, math.inf)
        _within(self, "target.", energy_weight=weight, forces_weight=weight, stress_weight=weight)
        if self.energy_key == self.forces_key == "none":
            raise UserError(
                "a potential needs energies or forces; target.energy_key and target.forces_key are both none"
            )


@dataclass(frozen=True)
class TensorConfig:
    kind: str
    key: str
    unit: str
    rank: int | None
    symmetry: str | None
    parity: str | None
    per_atom: bool | None
    extensive: bool | None
    squared: bool = False
    voigt_order: str = "voigt"
    check: bool = False

    def __post_init__(self) -> None:
        _within(self, "target.", rank=(0, 4))
        object.__setattr__(self, "parity", {"e": "even", "o": "odd"}.get(self.parity or "", self.parity))
        _among("target.parity", self.parity or "even", ("even", "odd"))
        _among("target.voigt_order", self.voigt_order, ORDERS)


@dataclass(frozen=True)
class TrainerConfig:
    max_epochs: int
    max_steps: int | None
    max_minutes: float | None
    lr: float
    weight_decay: float
    gradient_clip: float
    checkpoint_every: int
    progress_bar: bool
    accelerator: str
    devices: int
    num_nodes: int
    # These defaults are what a checkpoint without the key was trained with. A new run's are in configs/.
    momentum: float = 0.95
    beta2: float = 0.99
    refresh: int = 40
    nesterov: bool = False
    cooldown: float = 0.8
    huber: float = 0.0

    def __post_init__(self) -> None:
        _within(self, "trainer.", max_epochs=_COUNT, max_steps=_COUNT, checkpoint_every=_COUNT)
        _within(self, "trainer.", devices=_COUNT, num_nodes=_COUNT, max_minutes=(0.001, math.inf))
        _within(self, "trainer.", lr=(0, math.inf), weight_decay=(0, math.inf), gradient_clip=(1e-9, math.inf))
        _within(self, "trainer.", momentum=(0, 0.9999), beta2=(0.5, 0.9999), refresh=_COUNT)
        _within(self, "trainer.", cooldown=(0.01, 1), huber=(0, 100))
        _among("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu", "cuda", "mps"))


@dataclass(frozen=True)
class Config:
    seed: int
    model: ModelConfig
    data: DataConfig | FilesConfig
    target: TargetConfig | PotentialConfig | TensorConfig
    trainer: TrainerConfig
    undecided: tuple = ()  # the keys that were given as auto, until the data has been read

    def __post_init__(self) -> None:
        _within(self, "", seed=_SEED)
        if isinstance(self.data, FilesConfig) == isinstance(self.target, TargetConfig):
            raise UserError("target=potential and target=tensor go with data=files, and QM9's targets with data=qm9")
        if isinstance(self.data, FilesConfig) and self.model.name != "manybody":
            raise UserError(f"model={self.model.name} is for QM9; with data=files, use model=manybody")
        if isinstance(self.data, FilesConfig) and self.trainer.huber:
            raise UserError("trainer.huber is for QM9; with data=files, leave it at 0")
        if "data.batch_size" not in self.undecided and self.data.batch_size % self.processes:
            raise UserError(
                f"data.batch_size ({self.data.batch_size}) must be a multiple of the {self.processes} processes"
            )

    @property
    def processes(self) -> int:
        return self.trainer.devices * self.trainer.num_nodes

    def decide(self, values: Mapping[str, Any]) -> "Config":
        """With each undecided key at its value."""
        sections: dict[str, Any] = {}
        for key in self.undecided:
            section, name = key.split(".")
            sections[section] = replace(sections.get(section, getattr(self, section)), **{name: values[key]})
        return replace(self, **sections, undecided=())

    def settings(self) -> dict[str, Any]:
        """As a run stores them."""
        return {name: values for name, values in asdict(self).items() if name != "undecided"}


# The settings that the data can decide, each with a valid value that stands in for it until then.
AUTOMATIC = {
    "data.batch_size": 1,
    "model.channels": 1,
    "model.sent_rank": 1,
    "model.degree": 1,
    "model.edge_hidden": 1,
    "model.smooth": False,
    "target.energy_weight": 1.0,
    "trainer.weight_decay": 0.0,
}


def parse_new(values: dict[str, Any]) -> Config:
    """The settings of a new run. Some may be ``auto``: on QM9, only the batch size."""
    undecided, has_files = [], isinstance(values.get("data"), Mapping) and "train" in values["data"]
    for key, stand_in in AUTOMATIC.items():
        section, name = key.split(".")
        is_auto = isinstance(values.get(section), Mapping) and values[section].get(name) == "auto"
        if is_auto and (has_files or section in ("data", "target")):
            values = {**values, section: {**values[section], name: stand_in}}
            undecided.append(key)
    return parse(Config, {**values, "undecided": tuple(undecided)})


def parse(kind: type[Section], values: Any, prefix: str = "") -> Section:
    """A section from nested mappings, with every key and type checked.

    OmegaConf's own check would also resolve ``${...}``, which a file from elsewhere must not trigger.
    """
    if not isinstance(values, Mapping):
        raise UserError(f"{prefix.rstrip('.') or 'the config'} must be a group of settings, got {values!r}")
    types: dict[str, Any] = {field.name: field.type for field in fields(kind)}  # type: ignore[arg-type]
    for key in values:
        if key not in types:
            raise UserError(f"unknown setting {prefix}{key}; choose from {', '.join(types)}")
    optional = {field.name for field in fields(kind) if field.default is not MISSING}  # type: ignore[arg-type]
    parsed: dict[str, Any] = {}
    for name, expected in types.items():
        if name not in values and name in optional:
            continue
        if name not in values:
            raise UserError(f"the setting {prefix}{name} is missing")
        value, allowed = values[name], typing.get_args(expected) or (expected,)
        if name == "target":
            value = parse_target(value)
        elif name == "data":
            value = parse(
                FilesConfig if isinstance(value, Mapping) and "train" in value else DataConfig, value, "data."
            )
        elif isinstance(expected, type) and is_dataclass(expected):
            value = parse(expected, value, f"{prefix}{name}.")
        elif type(value) is int and float in allowed:
            value = float(value)
        elif type(value) not in allowed:
            raise UserError(f"{prefix}{name} must be of type {allowed[0].__name__}, got {value!r}")
        parsed[name] = value
    return kind(**parsed)


def parse_target(values: Any) -> TargetConfig | PotentialConfig | TensorConfig:
    if not isinstance(values, Mapping) or "kind" not in values:
        return parse(TargetConfig, values, "target.")
    _among("target.kind", values["kind"], ("potential", "tensor"))
    return (
        parse(PotentialConfig, values, "target.")
        if values["kind"] == "potential"
        else parse(TensorConfig, values, "target.")
    )
