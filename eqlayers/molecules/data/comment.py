"""The second line of an XYZ frame: extended XYZ's ``key=value`` pairs, with any free text between them."""

import re

_QUOTED = r""""[^"\\]*(?:\\.[^"\\]*)*"|'(?:[^'\\]|\\.)*'(?![^\s,;=])"""
_BRACKETED = r"\{[^{}]*\}|\[(?:[^\[\]]|\[(?:[^\[\]]|\[(?:[^\[\]]|\[[^\[\]]*\])*\])*\])*\]"
# A bare value that is followed by = is the next key, after a value that was left empty.
_TOKEN = re.compile(
    rf"""(?P<key>{_QUOTED}|[^\s=,;]+)\s*=(?:\s+(?=[^\s=]+\s*=)|\s*(?P<value>{_QUOTED}|{_BRACKETED}|\S*))|{_QUOTED}|[^\s,;]+|\S"""
)
_IS_QUOTED = re.compile(_QUOTED).fullmatch


class Value(str):
    """A value without its quotes. ``source`` is how the file wrote it, so that it can be written back unchanged."""

    source: str


def parse_comment(line: str) -> tuple[dict[str, Value], str]:
    """The pairs, and the free text.

    >>> parse_comment('step 3: note="was pbc=F" pbc = [T, T, F]')
    ({'note': 'was pbc=F', 'pbc': '[T, T, F]'}, 'step 3:')
    """
    pairs: dict[str, Value] = {}

    def take(token: re.Match[str]) -> str:
        if token["key"] is None:
            return token[0]
        pairs[_unquote(token["key"])] = value = Value(_unquote(token["value"] or ""))
        value.source = token["value"] or '""'
        return ""

    free = " ".join(_TOKEN.sub(take, line).split())
    return pairs, free if free.strip(",; ") else ""


def _unquote(text: str) -> str:
    if not text.startswith(("'", '"')) or not _IS_QUOTED(text):
        return text
    if "\\" not in text:
        return text[1:-1]
    return re.sub(r"""\\([\\"'n])""", lambda escape: "\n" if escape[1] == "n" else escape[1], text[1:-1])


def quote(text: str) -> str:
    """Text as one value, whatever it holds."""
    if isinstance(text, Value) and re.fullmatch(rf"""{_QUOTED}|{_BRACKETED}|[^\s"'\[\]{{}}\\=]+""", text.source):
        return text.source
    return '"' + re.sub(r"\r\n?|\n", r"\\n", re.sub(r'([\\"])', r"\\\1", text)) + '"'
