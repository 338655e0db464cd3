"""A run's folder: claiming a new one, and finding an old one's settings."""

import itertools
import shlex
from datetime import datetime
from pathlib import Path

import yaml

from ..config import Config, parse
from ..errors import UserError
from ..files import write_text

CONFIG = "config.yaml"


def claim(run_dir: Path | None, config: Config) -> Path:
    """Make a folder this run's own and write the config there. A folder in use is refused."""
    if run_dir is None:
        stamp = f"{datetime.now():%Y-%m-%d_%H-%M-%S}"
        names = itertools.chain([stamp], (f"{stamp}_{number}" for number in itertools.count(2)))
        run_dir = next(path for name in names if _take(path := Path("runs") / name))
    elif not _take(run_dir):
        raise UserError(
            f"{run_dir} is not empty, and a new run never overwrites an old one. "
            f"Choose another run_dir, or continue that run with {resume_argument(run_dir)}"
        )
    write_text(run_dir / CONFIG, yaml.safe_dump(config.settings(), sort_keys=False))
    return run_dir


def resume_argument(run_dir: Path) -> str:
    """As it must be typed in a shell."""
    text = str(run_dir)
    is_misread = text.lower() in ("null", "???") or text.startswith(("~", "'", '"'))
    return shlex.quote(f"resume={'./' * is_misread}{text}")


def _take(run_dir: Path) -> bool:
    run_dir.mkdir(parents=True, exist_ok=True)
    if any(run_dir.iterdir()):
        return False
    try:
        (run_dir / CONFIG).touch(exist_ok=False)  # of two runs that start together, one fails here
    except FileExistsError:
        return False
    return True


def read_config(run_dir: Path) -> Config:
    path = run_dir / CONFIG
    if not path.is_file() or not path.stat().st_size:
        raise UserError(f"{run_dir} holds no run to resume: it has no {CONFIG}. Start a new run.")
    try:
        return parse(Config, yaml.safe_load(path.read_bytes()))
    except (yaml.YAMLError, UserError) as error:
        raise UserError(f"cannot read {path}: {error}") from None
