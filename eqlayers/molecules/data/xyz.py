"""XYZ and extended XYZ files. ASE takes only their tidy forms, and reads every comment as pairs."""

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from ..errors import UserError
from .comment import parse_comment, quote
from .stated import MISSING_HYDROGENS, OTHER_UNITS, length_unit
from .text import floats, number, numbers

COUNT = re.compile(r"\s*([0-9]{1,12})\s*")
_PROPERTIES = re.compile(r"[^:]+:[SRIL]:[1-9]\d{0,5}(:[^:]+:[SRIL]:[1-9]\d{0,5})*", re.IGNORECASE)
_DIGITS = re.compile(r"[0-9][0-9.eE+-]*")
_SPECIAL = "properties", "lattice", "pbc"
_FLAGS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}


class _Lines:
    """A window on the lines of a text that comes in blocks."""

    def __init__(self, blocks: Iterable[str]) -> None:
        self._blocks, self._first = iter(blocks), 0
        self._lines: list[str] = []

    def take(self, start: int, count: int) -> list[str]:
        """Fewer, at the end of the text."""
        while self._first + len(self._lines) < start + count and (block := next(self._blocks, None)) is not None:
            self._lines += block.removesuffix("\n").split("\n")  # str.splitlines would also cut at a form feed
        return self._lines[start - self._first : start + count - self._first]

    def find(self, start: int, is_wanted: Callable[[str], object]) -> tuple[int, str | None]:
        """The first such line from ``start`` on, with its number."""
        while (lines := self.take(start, 1)) and not is_wanted(lines[0]):
            start += 1
        return start, lines[0] if lines else None

    def forget(self, end: int) -> None:
        if 2 * (end - self._first) > len(self._lines):
            self._lines, self._first = self._lines[end - self._first :], end


def read_xyz(blocks: Iterable[str]) -> Iterator[Atoms | UserError]:
    """Each frame, or what is wrong with it. After an error, the next count starts the next frame."""
    lines = _Lines(blocks)
    start, header = lines.find(0, str.strip)
    if header is None:
        raise UserError("the file is empty")
    while header is not None:
        lines.forget(start)
        try:
            rows = _rows(lines, start, header)
            atoms = _frame(lines.take(start + 1, 1)[0] if rows else "", rows, start + 3)
            start, header = _next_frame(lines, start, len(rows))
        except UserError as error:
            start, header = lines.find(start + 2, COUNT.fullmatch)
            yield error
        else:
            yield atoms


def _rows(lines: _Lines, start: int, header: str) -> list[list[str]]:
    """The words of each atom in the frame at ``start``."""
    if (stated := COUNT.fullmatch(header)) is None:
        raise UserError(f"line {start + 1} should hold the number of atoms, but reads {header[:60]!r}")
    count = int(stated[1])
    rows = list(map(str.split, lines.take(start + 2, count)))
    if min(map(len, rows), default=2) < 2:  # a blank line, or the next count, ends the frame
        rows = list(itertools.takewhile(lambda words: words and not COUNT.fullmatch(" ".join(words)), rows))
    if len(rows) < count:
        raise UserError(f"wrong atom count: line {start + 1} says {count}, and {len(rows)} atom lines follow")
    return rows


def _next_frame(lines: _Lines, start: int, count: int) -> tuple[int, str | None]:
    end = start + 2 + count
    end, header = lines.find(end + 3 if _is_qm9_trailer(lines.take(end, 3)) else end, str.strip)
    if header is not None and not COUNT.fullmatch(header):
        raise UserError(
            f"wrong atom count, or stray text: line {start + 1} says {count} atoms, "
            f"but line {end + 1} goes on with {header[:60]!r}"
        )
    return end, header


def _is_qm9_trailer(lines: list[str]) -> bool:
    """QM9's files end with a line each of frequencies, SMILES and InChI."""
    return (
        len(lines) == 3
        and lines[2].lstrip().startswith("InChI=")
        and all(number(word) is not None for word in lines[0].split())
    )


def _frame(comment: str, rows: list[list[str]], first_line: int) -> Atoms:
    pairs, free_text = parse_comment(comment)
    special = {key.lower(): key for key in pairs if key.lower() in _SPECIAL}
    properties, lattice, pbc = (pairs.pop(special.get(key, ""), "") for key in _SPECIAL)
    columns = _columns(properties, rows, first_line)
    names = {name.lower(): name for name in columns}
    species, pos = (next((names[name] for name in spellings if name in names), None) for spellings in _ESSENTIAL)
    if species is None or pos is None or columns[pos].shape[1:] != (3,):
        raise UserError(f"Properties={properties} should have the columns species:S:1 and pos:R:3")
    elements = _elements(columns.pop(species).tolist(), first_line)

    unit = length_unit(pairs, free_text)
    cell = np.zeros(9)
    if len(_DIGITS.findall(lattice)) >= 3:  # otherwise it is free text, as in lattice=fcc
        cell = numbers(lattice, "Lattice")
        if cell.size != 9:
            raise UserError(f"Lattice should hold nine numbers, but holds {cell.size}: {lattice[:60]!r}")
    flags = [_FLAGS.get(word) for word in re.findall(r"[^\s,\[\]{}]+", pbc.lower())]
    is_stated = len(flags) in (1, 3) and None not in flags
    if pbc and not is_stated and cell.any():
        raise UserError(f'pbc should be three flags such as "T T F", but reads {pbc[:60]!r}')
    if not is_stated and np.array_equal(cell, np.eye(3).ravel()):
        cell[:] = 0  # a placeholder
    vectors = unit * cell.reshape(3, 3)
    periodic = vectors.any(axis=1) & (np.array(flags) if is_stated else True)
    atoms = Atoms(numbers=elements, positions=unit * columns.pop(pos).astype(float), cell=vectors, pbc=periodic)
    atoms.arrays.update({name: values for name, values in columns.items() if name not in atoms.arrays})
    atoms.info.update(pairs)
    if free_text:
        atoms.info["comment"] = f"{free_text} {pairs['comment']}" if "comment" in pairs else free_text
    if unit != 1:
        atoms.info[OTHER_UNITS] = f"a unit of length of {unit:.6g} Å"
    return atoms


_ESSENTIAL = ("species", "z", "numbers", "element", "symbols"), ("pos", "positions")


def _columns(properties: str, rows: list[list[str]], first_line: int) -> dict[str, np.ndarray]:
    """The columns that ``Properties`` declares. Without it: an element, three coordinates, and anything else."""
    is_declared, by_column = ":" in properties, list(zip(*rows, strict=False))
    columns, first = {}, 0
    for name, kind, width in _declared(properties if is_declared else "species:S:1:pos:R:3"):
        array = _column(sum(by_column[first : first + width], ()), kind)
        if array is None or array.size < len(rows) * width:
            own = (row[first : first + width] for row in rows)
            bad = next(n for n, words in enumerate(own) if len(words) < width or _column(words, kind) is None)
            expected = f"the columns {properties}" if is_declared else "an element and three coordinates"
            raise UserError(
                f"line {first_line + bad} should hold {expected}, with decimal points, but reads "
                f"{' '.join(rows[bad])[:60]!r}; if it is no atom, the atom count is wrong"
            )
        array = array.reshape(width, len(rows)).T.copy()
        if kind == "I" and np.all(np.abs(array) < 2**53) and np.array_equal(array, array.round()):
            array = array.astype(np.int64)
        columns[name], first = array[:, 0] if width == 1 else array, first + width
    # Undeclared columns after the coordinates are harmless. After others, they may have shifted a label.
    if len(columns) > 2 and max(map(len, rows), default=0) > first:
        longer = next(n for n, row in enumerate(rows) if len(row) > first)
        raise UserError(f"line {first_line + longer} has {len(rows[longer])} columns, and Properties declares {first}")
    return columns


@functools.lru_cache(maxsize=64)
def _declared(properties: str) -> list[tuple[str, str, int]]:
    """Each column's name, kind and width."""
    if not _PROPERTIES.fullmatch(properties):
        raise UserError(f"cannot read Properties={properties[:60]}; it should be like species:S:1:pos:R:3")
    fields = properties.split(":")
    return list(zip(fields[::3], map(str.upper, fields[1::3]), map(int, fields[2::3]), strict=True))


def _column(words: Sequence[str], kind: str) -> np.ndarray | None:
    if kind == "L":
        flags = [_FLAGS.get(word.lower()) for word in words]
        return None if None in flags else np.array(flags)
    return np.array(words) if kind == "S" else floats(words)


def _elements(column: list[Any], first_line: int) -> np.ndarray:
    symbols, known = list(map(str, column)), {}
    for symbol in dict.fromkeys(symbols):
        found = int(symbol) if symbol.isdecimal() and len(symbol) < 9 else atomic_numbers.get(symbol.capitalize(), 0)
        if not 0 < found < len(chemical_symbols):
            raise UserError(f"line {first_line + symbols.index(symbol)}: {symbol[:60]!r} is not an element")
        known[symbol] = found
    return np.fromiter(map(known.get, symbols), int)


def format_xyz(atoms: Atoms, info: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> str:
    """A frame of extended XYZ in Å, with more values for the structure and for each atom. Text is quoted."""
    own = {name: values for name, values in atoms.arrays.items() if name not in ("numbers", "positions")}
    columns = {"species": np.array(atoms.get_chemical_symbols()), "pos": atoms.positions, **own, **arrays}
    tables = {re.sub(r"[^\w-]", "_", name): values.reshape(len(atoms), -1) for name, values in columns.items()}
    kinds = {"f": "R", "i": "I", "u": "I", "b": "L"}
    layout = ":".join(f"{name}:{kinds.get(t.dtype.kind, 'S')}:{t.shape[1]}" for name, t in tables.items())
    pairs: dict[str, Any] = {"Lattice": atoms.cell.array} if atoms.cell.array.any() else {}
    for key, value in atoms.info.items():
        if key not in (MISSING_HYDROGENS, OTHER_UNITS):  # an SDF field may have any name, but must not become the cell
            pairs[f"original_{key}" if str(key).lower() in _SPECIAL else str(key)] = value
    if OTHER_UNITS in atoms.info:  # the positions have been converted, and a stated unit would convert them again
        pairs = {key: value for key, value in pairs.items() if length_unit({key: str(value)}, "") == 1}
        pairs["units"] = "angstrom"
    pairs |= {**info, "pbc": atoms.pbc}
    header = [
        f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else quote(key)}={_format(value)}"
        for key, value in pairs.items()
    ]
    rows = [" ".join(_word(value) for table in tables.values() for value in table[atom]) for atom in range(len(atoms))]
    return "\n".join([str(len(atoms)), " ".join([f"Properties={layout}", *header]), *rows, ""])


def _format(value: Any) -> str:
    if not isinstance(value, np.ndarray | np.number | np.bool_ | int | float):
        return quote(value if isinstance(value, str) else str(value))
    words = " ".join(map(_word, np.ravel(value)))
    return quote(words) if np.ndim(value) else words


def _word(value: Any) -> str:
    if isinstance(value, np.bool_):
        return "FT"[bool(value)]
    return repr(float(value)) if isinstance(value, np.floating) else "_".join(str(value).split()) or "_"
