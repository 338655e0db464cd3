"""``eqlayers-predict``: a CSV row for each structure in some files."""

import argparse
import contextlib
import csv
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from .data.structures import read_structures
from .data.xyz import format_xyz
from .errors import UserError
from .files import atomic_write
from .prediction.evaluator import Evaluator, Prepared, Result
from .prediction.predictor import load_evaluator

_FRAMES_AT_ONCE = 256


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from reading a cell as a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


def _predictions(evaluator: Evaluator, path: str, errors: list[str]) -> Iterator[tuple[int, Prepared, Result]]:
    """The frames that the model can take, by number. The others go to ``errors``."""
    valid: dict[int, Prepared] = {}
    for frame, record in enumerate(read_structures(path)):
        try:
            if isinstance(record, UserError):
                raise record
            valid[frame] = evaluator.prepare(record)
        except UserError as error:
            errors.append(f"{path}, frame {frame}: {error}")
        if len(valid) == _FRAMES_AT_ONCE:
            yield from zip(valid, valid.values(), evaluator.evaluate(list(valid.values())), strict=True)
            valid = {}
    yield from zip(valid, valid.values(), evaluator.evaluate(list(valid.values())), strict=True)


def _write(evaluator: Evaluator, paths: Sequence[str], output: BinaryIO | None) -> bool:
    """Returns whether every frame was predicted."""
    writer, failed = csv.writer(sys.stdout, lineterminator="\n"), False

    def print_row(row: list[object] | None) -> None:
        try:
            sys.stdout.flush() if row is None else writer.writerow(row)
        except BrokenPipeError:  # the reader, such as head, has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            if output is None:
                sys.exit(int(failed))

    print_row(["file", "frame", *map(_as_text, evaluator.columns())])
    for path in paths:
        errors: list[str] = []
        for frame, structure, result in _predictions(evaluator, path, errors):
            for values in evaluator.rows(result):
                print_row([_as_text(path), frame, *("" if value is None else f"{value:.12g}" for value in values)])
            if output is not None:
                info = {f"predicted_{name}": v for name, v in result.items() if name not in evaluator.per_atom}
                arrays = {f"predicted_{name}": v for name, v in result.items() if name in evaluator.per_atom}
                output.write(format_xyz(structure.atoms, info, arrays).encode(errors="replace"))
        for message in errors:
            print(f"eqlayers-predict: {message}", file=sys.stderr)
        failed = failed or bool(errors)
    print_row(None)
    return not failed


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="eqlayers-predict",
        description="Print a CSV row for each structure, or for each atom if the label is of atoms. "
        "Frames count from 0. A frame that cannot be used is reported on standard error, the others are still "
        "printed, and the exit status is 1.",
    )
    parser.add_argument("checkpoint", help="a run's best.ckpt")
    parser.add_argument("files", nargs="+", metavar="file", help="XYZ, SDF, PDB, or anything else that ASE reads")
    parser.add_argument(
        "--output", type=Path, metavar="FILE.xyz", help="also write the structures with predicted_* values"
    )
    args = parser.parse_args(argv)
    try:
        if args.output and args.output.suffix.lower() not in (".xyz", ".extxyz"):
            raise UserError(f"--output writes extended XYZ, so its name ends in .xyz; got {args.output}")
        if args.output and args.output.resolve() in [Path(path).resolve() for path in args.files]:
            raise UserError(f"--output {args.output} would replace an input; choose another name")
        if args.output and not args.output.parent.is_dir():
            raise UserError(f"--output {args.output}: there is no folder {args.output.parent}")
        evaluator = load_evaluator(args.checkpoint)
        with atomic_write(args.output) if args.output else contextlib.nullcontext() as output:
            complete = _write(evaluator, args.files, output)
            if output is not None and not output.tell():
                raise UserError(f"no frame was predicted, so {args.output} was not written")
    except (UserError, OSError) as error:
        sys.exit(f"eqlayers-predict: {error}")
    if not complete:
        sys.exit(1)
