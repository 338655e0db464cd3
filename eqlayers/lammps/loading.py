"""The model that ``pair_style`` and ``pair_coeff`` name."""

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from ..adapters import accelerate
from ..adapters.notices import say
from ..backends.cpu.library import cpu_backend
from .model import Model

_TOTALS = "charge", "spin"  # of the whole box. A model that does not embed one refuses it
_OF_NEQUIP = "model_name", "compile_mode", "neighborlist_backend"
_OPTIONS = {
    "mace": ("head", "default_dtype", "model_type", "compile_mode", "charges_key", "pbc_handling"),
    "nequip": _OF_NEQUIP,
    "allegro": _OF_NEQUIP,
    "e3gnn": ("modal", "file_type"),
    "matgl": (),
    "eqlayers": ("default_dtype",),
}
_WITHOUT_EFFECT = ("no_domain_decomposition",)  # MACE's own style takes it. Ours is right on any number of ranks


def read_options(style: str, words: Sequence[str]) -> dict[str, str]:
    """From the words after ``pair_style NAME``, each option as ``name value`` or ``name=value``."""
    known, options, left = (*_OPTIONS[style.partition("/")[0]], *_TOTALS), {}, iter(words)
    advice = f"Its options are {', '.join(known)}; write each as `name value` or `name=value`"
    for word in left:
        if word in _WITHOUT_EFFECT:
            continue
        name, sign, value = word.partition("=")
        if name not in known:
            raise ValueError(f"pair_style {style} has no option `{name or word}`. {advice}")
        options[name] = value if sign else next(left, "")
        if not options[name] or options[name].startswith("="):
            raise ValueError(f"pair_style {style} needs a value right after `{name}`. {advice}")
    if (dtype := options.get("default_dtype", "float32")) not in ("float32", "float64", "float", "double"):
        raise ValueError(f"default_dtype is float32 or float64, got {dtype}")
    return options


def load_model(lmp: Any, style: str, options: Mapping[str, str], coefficients: Sequence[str]) -> Model:
    """``coefficients`` are the words after ``pair_coeff``."""
    words = list(coefficients[2:])
    if style == "e3gnn/parallel" and words[:1] and words[0].isdigit():  # SevenNet's count of layers
        del words[0]
    if list(coefficients[:2]) != ["*", "*"] or len(words) < 2:
        raise ValueError(f"expected `pair_coeff * * MODEL ELEMENTS`, got `pair_coeff {' '.join(coefficients)}`")
    path, settings = words[0], dict(options)
    totals: dict[str, str] = {name: settings.pop(name) for name in _TOTALS if name in settings}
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
    calculator = load_calculator(style, path, dict(settings))
    for name, value in settings:  # MACE and SevenNet only warn of one that the model lacks, and take another
        if name in ("head", "modal") and str(getattr(calculator, name, "default")).lower() != value.lower():
            heads = ", ".join(getattr(calculator, "available_heads", ())) or "none to choose from"
            raise ValueError(f"{path} has no {name} {value}. It has {heads}")
    return accelerate(calculator)


def load_calculator(style: str, path: str, options: dict[str, str]) -> Any:
    """From the file that the package's own calculator takes. Those of MACE, NequIP and SevenNet can run code."""
    if style == "e3gnn":
        from sevenn.calculator import SevenNetCalculator

        return SevenNetCalculator(path, device="cpu", **options)
    if style == "matgl":
        return _matgl_calculator(path)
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


def _matgl_calculator(path: str) -> Any:
    """A folder alone: matgl would take any other word for a model to download."""
    if missing := [name for name in ("model.json", "model.pt", "state.pt") if not os.path.isfile(Path(path, name))]:
        raise ValueError(f"pair_coeff names {path}, which has no {missing[0]}. Name a folder that Potential.save wrote")
    import matgl
    from matgl.ext.ase import PESCalculator

    return PESCalculator(matgl.load_model(path), stress_unit="eV/A3")
