"""``eqlayers-run lmp -in FILE``: an input script, with its pair style replaced by an accelerated model."""

import contextlib
import ctypes
import importlib.util
import os
import re
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from ..execution.kernels.library import backend
from .fix import FIX, Callback, together, world_of

_STYLES = "mace", "nequip", "allegro", "e3gnn", "eqlayers"
_PAIR_STYLE = re.compile(rf"\s*pair_style\s+({'|'.join(_STYLES)})(/\S+)?(\s|$)")


def load_calculator(style: str, path: str, options: dict[str, str]) -> Any:
    """From the file that the package's own calculator takes. Those of MACE, NequIP and SevenNet can run code."""
    if style == "e3gnn":
        from sevenn.calculator import SevenNetCalculator

        return SevenNetCalculator(path, device="cpu", **options)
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


def _commands(path: Path, depth: int = 0) -> Iterator[str]:
    """The script's lines. A file that it includes for the sake of the potential stands in its place."""
    raw = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    text = raw.decode("utf-16") if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else raw.decode("utf-8", "surrogateescape")
    for line in re.sub(r"&[ \t]*\n", " ", re.sub(r"\r\n?", "\n", text)).split("\n"):
        words = _words(line)
        is_included = words[:1] == ["include"] and len(words) == 2 and depth < 16 and os.path.isfile(words[1])
        included = list(_commands(Path(words[1]), depth + 1)) if is_included else []
        yield from included if any(other.lstrip().startswith("pair_") for other in included) else [line]


def _words(line: str) -> list[str]:
    try:
        return shlex.split(line.replace("\\", "\\\\"), comments=True)
    except ValueError:  # a quotation that goes on in the next line
        return line.split()


def split_script(path: Path) -> tuple[list[str], str, str, list[str]]:
    """The lines before the model is known, its ``pair_style`` and ``pair_coeff``, and the lines after."""
    lines = list(_commands(path))
    styles = [number for number, line in enumerate(lines) if _PAIR_STYLE.match(line)]
    coefficients = [number for number, line in enumerate(lines) if _words(line)[:1] == ["pair_coeff"]]
    if not styles or not coefficients or coefficients[0] < styles[0]:
        raise ValueError(f"{path} needs `pair_style` {', '.join(_STYLES)}, and then `pair_coeff * * MODEL ELEMENTS`")
    head, tail = lines[: coefficients[0]], lines[coefficients[0] + 1 :]
    head[styles[0]] = ""
    labels = [
        [words[1] for words in map(_words, part) if words[:1] == ["label"] and words[1:]] for part in (head, tail)
    ]
    crosses = any(
        match[2] not in own if match[1] == "SELF" else Path(match[1]).name == path.name
        for part, own in zip((head, tail), labels, strict=True)
        for line in part
        for match in re.finditer(r"(?:^\s*|\")jump\s+([^\s\"]+)\s*([^\s\"#]*)", line)
    )
    if len(styles) > 1 or len(coefficients) > 1 or crosses or any(_words(line) == ["clear"] for line in tail):
        raise ValueError(
            f"{path} must set its potential once, outside any loop, and use `jump SELF label` for its loops. "
            "For more, call eqlayers.lammps.attach from Python"
        )
    return head, lines[styles[0]], lines[coefficients[0]], tail


def _open_lammps(arguments: list[str]) -> Any:
    with contextlib.suppress(OSError):  # pip's mpich lies where the loader does not look
        ctypes.CDLL(str(Path(sys.prefix) / "lib/libmpi.so.12"), ctypes.RTLD_GLOBAL)
    if not importlib.util.find_spec("lammps"):
        raise ValueError("LAMMPS's Python module is not installed; pip install lammps mpich mpi4py")
    return importlib.import_module("lammps").lammps(cmdargs=arguments)


def _run_lines(lmp: Any, lines: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:  # `jump` needs a file
        path = Path(folder) / "in.lammps"
        path.write_text("\n".join([*lines, ""]), encoding="utf-8", errors="surrogateescape")
        lmp.file(str(path))


def main(arguments: list[str]) -> None:
    lmp, world = None, None

    def stop(message: str) -> None:
        print(f"eqlayers-run: {message}", file=sys.stderr, flush=True)
        if lmp is not None:
            lmp.flush_buffers()
        if world is not None:
            world.Abort(1)
        os._exit(1)  # from within LAMMPS's callback, nothing else gets out

    try:
        flag = next((number for number, word in enumerate(arguments[:-1]) if word in ("-in", "-i")), None)
        if flag is None:
            raise ValueError("name the input script, as in: eqlayers-run lmp -in in.lammps")
        head, style, coefficients, tail = split_script(Path(arguments[flag + 1]))
        lmp = _open_lammps(arguments[:flag] + arguments[flag + 2 :])
        world = world_of(lmp)
        if world is not None and "OMP_NUM_THREADS" not in os.environ:
            torch.set_num_threads(1)  # as LAMMPS does; the ranks fill the cores
        _run_lines(lmp, head)
        (_, name, *options), words = (_words(lmp.expand(line.partition("#")[0])) for line in (style, coefficients))
        with together(world):
            if len(words) < 5 or words[1:3] != ["*", "*"]:
                raise ValueError(f"expected `pair_coeff * * MODEL ELEMENTS`, got `{coefficients.strip()}`")
            settings = dict(option.split("=", 1) for option in options if "=" in option)
            calculator = load_calculator(name.partition("/")[0], words[3], settings)
        callback = Callback(lmp, calculator, words[4:])
        callback.on_failure = stop
        lmp.set_fix_external_callback(FIX, callback)
        if world is None or world.rank == 0:
            print(f"eqlayers-run: accelerated {words[3]} for LAMMPS, on {backend()}", file=sys.stderr, flush=True)
        _run_lines(lmp, tail)
        lmp.close()
    except Exception as error:  # LAMMPS raises plain exceptions
        stop(str(error) or repr(error))
