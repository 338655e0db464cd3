"""Text as users' programs save it, and the numbers in it."""

import codecs
import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np

from ..errors import UserError

_BLOCK = 2**20  # bytes
_PUNCTUATION = str.maketrans(",[]{}", " " * 5)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.ASCII)


def encoding_of(data: bytes) -> str | None:
    """The encoding of a file that starts with ``data``, or ``None`` if it is no text."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" not in data[:4096]:
        return "utf-8"
    for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        start = data[:64].decode(encoding, errors="replace")
        if start[:1].isascii() and sum(" " <= c <= "~" or c in "\t\r\n" for c in start) > 0.7 * len(start):
            return encoding
    return None


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text, with plain line ends. Only a comment can hold more than ASCII, so a code page changes no result."""
    encoding = encoding or encoding_of(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return re.sub(r"\r(?:\r*\n)?", "\n", text) if "\r" in text else text


def decode_blocks(head: bytes, file: IO[bytes]) -> Iterator[str]:
    """The text that starts with ``head``, in blocks of whole lines. Only UTF-8 can be cut at a byte."""
    if (encoding_of(head) or "utf-8") != "utf-8":
        yield decode(head + file.read())
        return
    while head:
        yield decode(head + file.readline(), "utf-8")
        head = file.read(_BLOCK)


def floats(words: Sequence[str]) -> np.ndarray | None:
    """All words as numbers, or ``None`` if one is no number."""
    joined = "".join(words)
    if joined.isascii() and "_" not in joined:  # Python would take other scripts' digits, and 1_0
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, words), np.float64, len(words))
    found = [number(word) for word in words]
    return None if None in found else np.array(found, dtype=np.float64)


def number(word: str) -> float | None:
    """
    >>> number("1.5D-1"), number("2*^1"), number("1,5")
    (0.15, 20.0, None)
    """
    word = word.lower().replace("*^", "e").replace("d", "e").replace("\N{MINUS SIGN}", "-")  # Mathematica's, Fortran's
    return float(word) if _NUMBER.fullmatch(word) else None


def numbers(value: object, name: str) -> np.ndarray:
    """A value from a file, as flat numbers: an array, or text with spaces, commas or brackets between them."""
    if not isinstance(value, str):
        try:
            return np.asarray(value, dtype=np.float64).ravel()
        except (TypeError, ValueError):
            raise UserError(f"{name} should hold numbers, but holds {str(value)[:60]!r}") from None
    text = value.removeprefix("_JSON").strip().rstrip(",;")
    if "," in text and re.search(r"\d,\d", text) and not re.search(r"[.\[]", text) and len(text.split()) > 1:
        raise UserError(f"{name} seems to have decimal commas: {text[:60]!r}. Write decimal points")
    if (found := floats(text.translate(_PUNCTUATION).split())) is None:
        raise UserError(f"{name} should hold numbers, but reads {text[:60]!r}")
    return found
