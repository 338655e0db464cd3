"""The checkpoint format: a dictionary of tensors and plain data, so that ``weights_only=True`` loads it."""

import os
import zipfile
from pathlib import Path
from typing import Any

import torch

from .errors import UserError
from .files import atomic_write
from .released.formats import upgrade

FORMAT = "eqlayers.molecules"
FORMAT_VERSION = 3


def save_checkpoint(path: Path, contents: dict[str, Any]) -> None:
    with atomic_write(path) as file:
        torch.save({"format": FORMAT, "format_version": FORMAT_VERSION, **contents}, file)


def load_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The contents of a checkpoint, on the CPU and in today's format. No code that the file names is run."""
    if Path(path).is_dir():
        raise UserError(f"{path} is a folder; name a checkpoint, such as {Path(path) / 'best.ckpt'}")
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                damaged = archive.testzip()  # torch.load does not verify checksums
            file.seek(0)
            contents = None if damaged else torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # zipfile and torch report damage with many types
            raise UserError(
                f"{path} is not an eqlayers checkpoint: it is damaged, or holds more than tensors and plain data"
            ) from error
    if damaged:
        raise UserError(f"{path} is damaged: the checksum of {damaged} is wrong")
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise UserError(f"{path} is not an eqlayers checkpoint")
    if contents.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise UserError(
            f"{path} has format version {contents.get('format_version')}, and this eqlayers reads up to version "
            f"{FORMAT_VERSION}. Upgrade eqlayers."
        )
    try:
        return contents if contents["format_version"] == FORMAT_VERSION else upgrade(contents)
    except (KeyError, AttributeError, TypeError, ValueError) as error:
        raise UserError(f"{path} is not a valid checkpoint: {error}") from error
