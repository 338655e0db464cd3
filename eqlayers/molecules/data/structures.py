"""Reading users' structure files: each record gives a structure or an error."""

import itertools
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype, get_compression, ioformats, open_with_compression

from ..errors import UserError
from .datasets import labels_from_calculator, read_database, read_npz
from .molfile import read_molfile
from .records import read_gaussian, read_gro, read_pdb, unreadable
from .text import decode_blocks, encoding_of
from .xyz import COUNT, read_xyz

_READERS: dict[str, Callable[[str], Iterator[Atoms | UserError]]] = {
    **dict.fromkeys(["xyz", "extxyz"], lambda text: read_xyz([text])),
    **dict.fromkeys(["sdf", "sd", "mol"], read_molfile),
    **dict.fromkeys(["pdb", "ent", "proteindatabank"], read_pdb),
    **dict.fromkeys(["gjf", "com", "gaussian-in"], read_gaussian),
    **dict.fromkeys(["gro", "gromacs"], read_gro),
}
_UNKNOWN = (
    "its format is unknown: neither its name nor its start tells. Convert it to extended XYZ: make an ase.Atoms of "
    "each structure, with info['energy'] and arrays['forces'], and give the list to ase.io.write('train.xyz', ...)"
)
# How the programs whose output ASE reads print the charge and the multiplicity, which ASE drops.
_ELECTRONS = re.compile(
    r"Charge =\s*(-?\d+) Multiplicity =\s*(\d+)"
    r"|Total Charge\s+Charge\s+\.+\s+(-?\d+)\s+Multiplicity\s+Mult\s+\.+\s+(\d+)"
)


def read_structures(path: str, advance: Callable[[int], object] = int) -> Iterator[Atoms | UserError]:
    """For each record of a file, its structure in Å or what is wrong with it. There is at least one item.

    XYZ is read in blocks, whose lengths go to ``advance``.
    """
    found = False
    try:
        for record in _records(path, advance):
            found = True
            yield record
        if not found:
            raise UserError("the file holds no structure")
    except Exception as error:
        yield unreadable(error)


def _records(path: str, advance: Callable[[int], object]) -> Iterator[Atoms | UserError]:
    if (Path(path) / "type.raw").is_file():
        raise UserError(
            "it is a DeePMD system, which is not read. Convert it with the package dpdata: "
            "ase.io.write('train.xyz', dpdata.LabeledSystem(FOLDER, fmt='deepmd/npy').to_ase_structure())"
        )
    if not Path(path).is_file():
        raise UserError("it is a folder, not a file" if Path(path).is_dir() else "no such file")
    if not Path(path).stat().st_size:
        raise UserError("the file is empty")
    name = Path(get_compression(path)[0]).name
    suffix = Path(name).suffix.lower().removeprefix(".")
    if suffix == "npz":
        yield from read_npz(Path(path))
        return
    with open_with_compression(path, "rb") as file:
        head = file.read(4096)
        is_text = encoding_of(head) or suffix in _READERS
        blocks = decode_blocks(head, file)
        start = next(blocks, "") if is_text else ""
        if suffix in ("xyz", "extxyz") or suffix in ("", "txt") and COUNT.fullmatch(start.lstrip().partition("\n")[0]):
            yield from read_xyz(_counted(itertools.chain([start], blocks), advance))
            return
        text = start + "".join(blocks) if is_text else None
    if text is None:
        yield from map(_without_placeholder, _read_with_ase(Path(path)))
        return
    if suffix not in _READERS:
        with tempfile.TemporaryDirectory() as folder:
            # ASE reads UTF-8 alone. Some readers look at the name, and some at the files beside it.
            plain = Path(path)
            if not text.encode().startswith(head):
                plain = Path(folder) / name
                plain.write_bytes(text.encode())
            try:
                suffix = filetype(str(plain.absolute()))
            except UnknownFileTypeError:
                raise UserError(_UNKNOWN) from None
            if suffix not in _READERS:
                electrons = _ELECTRONS.search(text)
                runs = _vasp_runs(text, Path(folder)) if suffix == "vasp-out" else []
                for atoms in (atoms for part in runs or [plain] for atoms in _read_with_ase(part)):
                    if electrons:
                        charge, multiplicity = map(int, filter(None, electrons.groups()))
                        atoms.info.update(charge=charge, multiplicity=multiplicity)
                    yield _without_placeholder(atoms)
                return
    for record in _READERS[suffix](text):
        yield _without_placeholder(record) if isinstance(record, Atoms) and "xyz" not in suffix else record


def _counted(blocks: Iterable[str], advance: Callable[[int], object]) -> Iterator[str]:
    for block in blocks:
        yield block
        advance(len(block))


def _vasp_runs(text: str, folder: Path) -> list[Path]:
    """A file for each run of joined OUTCARs, of which ASE would read one header; or none, if it is one run."""
    starts, has_steps = [0], False
    for mark in re.finditer(r"(?m)^ *(POTCAR:)|- Iteration ", text):
        if mark[1] and has_steps:
            starts.append(mark.start())
        has_steps = not mark[1]
    paths = [folder / f"{number}.OUTCAR" for number in range(len(starts))] if len(starts) > 1 else []
    for path, start, end in zip(paths, starts, [*starts[1:], len(text)], strict=False):
        path.write_text(text[start:end], encoding="utf-8")
    return paths


def _read_with_ase(path: Path) -> Iterator[Atoms]:
    try:
        kind = filetype(str(path.absolute()))
    except UnknownFileTypeError:
        kind = None
    if kind not in ioformats:
        raise UserError(_UNKNOWN)
    if kind in ("db", "json"):
        return read_database(path, kind)
    return map(labels_from_calculator, ase.io.iread(str(path.absolute()), index=":", do_not_split_by_at_sign=True))


def _without_placeholder(atoms: Atoms) -> Atoms:
    """Programs that must write a cell write a cube of 1 Å when there is none."""
    if np.allclose(atoms.cell.array, np.eye(3)):
        atoms.cell, atoms.pbc = np.zeros((3, 3)), False
    return atoms
