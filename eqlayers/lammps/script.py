"""Reading input scripts, where the model acts as a fix: LAMMPS then knows no pair style of ours."""

import os
import re
import shlex
from collections.abc import Iterator
from pathlib import Path

_STYLES = "mace", "nequip", "allegro", "e3gnn", "matgl", "eqlayers"
_PAIR_STYLE = re.compile(rf"\s*pair_style\s+({'|'.join(_STYLES)})(/\S+)?(\s|$)")


def commands_in(path: str | Path, depth: int = 0, keeps_includes: bool = False) -> Iterator[str]:
    """None, if there is no such file: LAMMPS will say so."""
    raw = Path(path).read_bytes().removeprefix(b"\xef\xbb\xbf") if os.path.isfile(path) and depth <= 16 else b""
    text = raw.decode("utf-16") if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else raw.decode("utf-8", "surrogateescape")
    return lines_of(text, depth, keeps_includes)


def lines_of(text: str, depth: int = 0, keeps_includes: bool = False) -> Iterator[str]:
    """An included file stands in its place; with ``keeps_includes``, only one that sets the potential."""
    for line in re.sub(r"&[ \t]*\n", " ", re.sub(r"\r\n?", "\n", text)).split("\n"):
        words = words_of(line) if line.lstrip().startswith("include") else []
        included = list(commands_in(words[1], depth + 1, keeps_includes)) if len(words) == 2 else []
        sets_potential = any(other.lstrip().startswith("pair_") for other in included)
        yield from included if sets_potential or included and not keeps_includes else [line]


def words_of(line: str) -> list[str]:
    try:
        return shlex.split(line.replace("\\", "\\\\"), comments=True)
    except ValueError:  # a quotation that goes on in the next line
        return line.split()


def split_script(path: Path) -> tuple[list[str], str, str, list[str]]:
    """The lines before the model is known, its ``pair_style`` and ``pair_coeff``, and the lines after."""
    lines = list(commands_in(path, keeps_includes=True))
    styles = [number for number, line in enumerate(lines) if _PAIR_STYLE.match(line)]
    coefficients = [number for number, line in enumerate(lines) if words_of(line)[:1] == ["pair_coeff"]]
    if not styles or not coefficients or coefficients[0] < styles[0]:
        raise ValueError(f"{path} needs `pair_style` {', '.join(_STYLES)}, and then `pair_coeff * * MODEL ELEMENTS`")
    head, tail = lines[: coefficients[0]], lines[coefficients[0] + 1 :]
    head[styles[0]] = "pair_style none"  # as a restart file brings one along
    labels = [
        [words[1] for words in map(words_of, part) if words[:1] == ["label"] and words[1:]] for part in (head, tail)
    ]
    crosses = any(
        match[2] not in own if match[1] == "SELF" else Path(match[1]).name == path.name
        for part, own in zip((head, tail), labels, strict=True)
        for line in part
        for match in re.finditer(r"(?:^\s*|\")jump\s+([^\s\"]+)\s*([^\s\"#]*)", line)
    )
    if (
        len(styles) > 1
        or len(coefficients) > 1
        or crosses
        or any(words_of(line)[:1] in (["clear"], ["pair_style"]) for line in tail)
    ):
        raise ValueError(
            f"without the pair style, {path} must set its potential once, outside any loop, and use "
            "`jump SELF label` for its loops"
        )
    return head, lines[styles[0]], lines[coefficients[0]], tail
