"""The model that ``pair_style`` and ``pair_coeff`` name."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from eqlayers_run import say

from ..adapters import accelerate
from ..execution.kernels.library import cpu_backend
from .model import Model


def load_model(lmp: Any, style: str, options: Sequence[str], coefficients: Sequence[str]) -> Model:
    """From the words after either command."""
    words = list(coefficients[2:])
    if style == "e3gnn/parallel" and words[:1] and words[0].isdigit():  # SevenNet's count of layers
        del words[0]
    if list(coefficients[:2]) != ["*", "*"] or len(words) < 2:
        raise ValueError(f"expected `pair_coeff * * MODEL ELEMENTS`, got `pair_coeff {' '.join(coefficients)}`")
    path, settings = words[0], dict(option.partition("=")[::2] for option in options if "=" in option)
    totals: dict[str, str] = {name: settings.pop(name) for name in ("charge", "spin") if name in settings}
    calculator = _kept(style.partition("/")[0], path, tuple(settings.items()), _stamp(path))
    model = Model(lmp, calculator, words[1:], totals)
    if lmp.extract_setting("universe_rank") == 0:
        say(f"accelerated {path} for LAMMPS, on {cpu_backend()}")
    return model


def _stamp(path: str) -> object:
    """matgl's model is a folder."""
    files = sorted(Path(path).iterdir()) if os.path.isdir(path) else [Path(path)]
    stats = (file.stat() for file in files if os.path.isfile(file))
    return tuple((stat.st_dev, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats)


@functools.lru_cache(maxsize=2)
def _kept(style: str, path: str, settings: tuple[tuple[str, str], ...], stamp: object) -> Any:
    """A loop may set one model many times. ``stamp`` tells if its file has changed."""
    return accelerate(load_calculator(style, path, dict(settings)))


def load_calculator(style: str, path: str, options: dict[str, str]) -> Any:
    """From the file that the package's own calculator takes. Those of MACE, NequIP and SevenNet can run code."""
    if style == "e3gnn":
        from sevenn.calculator import SevenNetCalculator

        return SevenNetCalculator(path, device="cpu", **options)
    if style == "matgl":
        return _matgl_calculator(path, options)
    if not os.path.isfile(path):
        raise ValueError(f"pair_coeff names the model {path}, which is no file")
    if style == "eqlayers":
        from ..molecules import load

        return load(path, dtype=getattr(torch, options.get("default_dtype", "float32"))).calculator()
    if path.endswith((".pt2", ".nequip.pth", "-lammps.pt", "mliap_lammps.pt", "_compiled.model")):
        raise ValueError(f"{path} is compiled for another driver. Name the model that it was made from")
    if style == "mace":
        from mace.calculators import MACECalculator

        return MACECalculator(path, device="cpu", **options)
    from nequip.integrations.ase import NequIPCalculator

    return NequIPCalculator._from_saved_model(path, chemical_species_to_atom_type_map=True, **options)


def _matgl_calculator(path: str, options: dict[str, str]) -> Any:
    """A folder alone: matgl would take any other word for a model to download."""
    if missing := [name for name in ("model.json", "model.pt", "state.pt") if not os.path.isfile(Path(path, name))]:
        raise ValueError(f"pair_coeff names {path}, which has no {missing[0]}. Name a folder that Potential.save wrote")
    if options:
        raise ValueError(f"pair_style matgl has no option {next(iter(options))}")
    import matgl
    from matgl.ext.ase import PESCalculator

    return PESCalculator(matgl.load_model(path), stress_unit="eV/A3")
