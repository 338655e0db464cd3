"""Reading users' structure files. ASE does it, except for XYZ, of which it takes only the tidy forms."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols
from ase.io.extxyz import key_val_str_to_dict
from ase.io.formats import filetype, open_with_compression

from .config import UserError

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.ASCII)
_COUNT = re.compile(r"\s*([0-9]{1,12})\s*")


def read_structures(path: str) -> Iterator[Atoms]:
    """The frames of a file. A ``UserError`` concerns the frame that would have come next."""
    if not Path(path).is_file():
        raise UserError("it is a folder, not a file" if Path(path).is_dir() else "no such file")
    if not Path(path).stat().st_size:
        raise UserError("the file is empty")
    try:
        if _is_xyz(path):
            with open_with_compression(path, "rb") as file:
                yield from _read_xyz(_decode(file.read()))
        else:
            yield from ase.io.iread(str(Path(path).absolute()), index=":", do_not_split_by_at_sign=True)
    except UserError:
        raise
    except Exception as error:  # each of ASE's readers fails in its own way
        raise UserError(f"ASE cannot read it ({type(error).__name__}: {error})") from error


def _is_xyz(path: str) -> bool:
    if re.search(r"\.(ext)?xyz(\.(gz|bz2|xz))?$", path, re.IGNORECASE):
        return True
    if Path(path).suffix.lower() in ("", ".txt"):
        with open(path, "rb") as file:
            if _COUNT.fullmatch(_lines(_decode(file.read(1024)))[0]):
                return True
    return filetype(path) in ("xyz", "extxyz")


def _decode(data: bytes) -> str:
    """Only a comment can hold more than ASCII, so a wrong guess at a code page changes no result."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
    return data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a")


def _lines(text: str) -> list[str]:
    return re.split(r"\r*\n|\r", text)  # str.splitlines would also cut a comment at a form feed


def _read_xyz(text: str) -> Iterator[Atoms]:
    lines = _lines(text.rstrip())
    start = _skip_blank(lines, 0)
    if start == len(lines):
        raise UserError("the file is empty")
    while start < len(lines):
        header = _COUNT.fullmatch(lines[start])
        if header is None:
            raise UserError(f"line {start + 1} should hold the number of atoms, but reads {lines[start][:60]!r}")
        count, first = int(header[1]), start + 2
        rows = lines[first : first + count]
        found = next((n for n, row in enumerate(rows) if not row.strip() or _COUNT.fullmatch(row)), len(rows))
        if found < count:
            raise UserError(f"wrong atom count: line {start + 1} says {count}, and {found} atom lines follow")
        comment = lines[start + 1] if count else ""
        atoms = _frame(comment, rows, first + 1)
        end = first + count
        if _is_qm9_trailer(lines[end : end + 3]):
            end += 3
        end = _skip_blank(lines, end)
        if end < len(lines) and not _COUNT.fullmatch(lines[end]):
            raise UserError(
                f"wrong atom count, or stray text: line {start + 1} says {count} atoms, "
                f"but line {end + 1} goes on with {lines[end][:60]!r}"
            )
        yield atoms
        start = end


def _skip_blank(lines: list[str], start: int) -> int:
    while start < len(lines) and not lines[start].strip():
        start += 1
    return start


def _is_qm9_trailer(lines: list[str]) -> bool:
    """QM9's files end with a line each of frequencies, SMILES and InChI."""
    return (
        len(lines) == 3
        and lines[2].lstrip().startswith("InChI=")
        and all(_number(word) is not None for word in lines[0].split())
    )


def _number(word: str) -> float | None:
    word = re.sub(r"\*\^|d", "e", word.lower()).replace("\N{MINUS SIGN}", "-")  # Mathematica's and Fortran's
    return float(word) if _NUMBER.fullmatch(word) else None


def _frame(comment: str, rows: list[str], first_line: int) -> Atoms:
    if re.search(r"(^|\s)Properties\s*=\s*\"?\w+:[SRIL]:\d", comment) and not re.search(
        r"Properties\s*=\s*\"?species:S:1:pos:R:3", comment
    ):  # extended XYZ, with its columns in another order
        atoms = ase.io.read(io.StringIO("\n".join([str(len(rows)), comment, *rows, ""])), format="extxyz")
        assert isinstance(atoms, Atoms)
        return atoms
    numbers, positions = [], []
    for line, row in enumerate(rows, first_line):
        symbol, *words = row.split()
        position = [_number(word) for word in words[:3]]
        if len(position) < 3 or None in position:
            raise UserError(
                f"line {line} should hold an element and three coordinates, with decimal points, but reads "
                f"{row[:60]!r}; if it is no atom, the atom count is wrong"
            )
        number = int(symbol) if symbol.isdecimal() else atomic_numbers.get(symbol.capitalize(), 0)
        if not 0 < number < len(chemical_symbols):
            raise UserError(f"line {line}: {symbol!r} is not an element")
        numbers.append(number)
        positions.append(position)
    return Atoms(numbers=numbers, positions=np.reshape(np.array(positions), (-1, 3)), pbc=_is_periodic(comment))


def _is_periodic(comment: str) -> bool:
    """Extended XYZ declares a cell in the comment: periodic unless ``pbc`` says otherwise."""
    declared = re.findall(r"(?i)(?:^|\s)(lattice|pbc)\s*=\s*(\"[^\"]*\"|'[^']*'|\[.*?\]+|\{.*?\}|\S+)", comment)
    values = {key.lower(): value for key, value in declared}
    if "pbc" in values:
        flags = np.asarray(key_val_str_to_dict(f"flags={values['pbc']}").get("flags"))
        if flags.dtype.kind in "bi":
            return bool(flags.any())
    return len(re.findall(r"[0-9][0-9.eE+-]*", values.get("lattice", ""))) >= 3
