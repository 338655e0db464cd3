"""``eqlayers-predict``: a CSV row for each molecule in some files."""

import argparse
import csv
import os
import sys
from collections.abc import Iterator, Sequence

from ase import Atoms

from .config import UserError
from .predictor import Predictor, load
from .structures import read_structures

_FRAMES_AT_ONCE = 256


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from reading a cell as a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


def _valid_frames(predictor: Predictor, path: str, errors: list[str]) -> Iterator[dict[int, Atoms]]:
    """The frames that the model can take, by number, some at a time. The others go to ``errors``."""
    valid: dict[int, Atoms] = {}
    frame = -1
    try:
        for frame, atoms in enumerate(read_structures(path)):
            try:
                predictor._check(atoms)
                valid[frame] = atoms
            except UserError as error:
                errors.append(f"{path}, frame {frame}: {error}")
            if len(valid) == _FRAMES_AT_ONCE:
                yield valid
                valid = {}
        if frame < 0:
            raise UserError("the file holds no structure")
    except UserError as error:
        errors.append(f"{path}, frame {frame + 1}: {error}")
    yield valid


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="eqlayers-predict",
        description="Print a CSV row for each molecule. Frames count from 0. A frame that cannot be used is "
        "reported on standard error, the others are still printed, and the exit status is 1.",
    )
    parser.add_argument("checkpoint", help="a run's best.ckpt")
    parser.add_argument("files", nargs="+", metavar="file", help="XYZ, or anything else that ASE reads; in Å")
    args = parser.parse_args(argv)
    try:
        predictor = load(args.checkpoint)
    except (UserError, OSError) as error:
        sys.exit(f"eqlayers-predict: {error}")

    writer = csv.writer(sys.stdout, lineterminator="\n")
    failed = False
    try:
        writer.writerow(["file", "frame", *map(_as_text, predictor._columns())])
        for path in args.files:
            errors: list[str] = []
            for frames in _valid_frames(predictor, path, errors):
                for frame, values in zip(frames, predictor._rows(list(frames.values())), strict=True):
                    writer.writerow([_as_text(path), frame, *(f"{value:.12g}" for value in values)])
            for message in errors:
                print(f"eqlayers-predict: {message}", file=sys.stderr)
            failed = failed or bool(errors)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if failed:
        sys.exit(1)
