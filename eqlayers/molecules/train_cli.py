"""``eqlayers-train``: the Hydra application."""

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from . import runs
from .config import Config, UserError, parse

_CONFIGS = "eqlayers.configs"


@hydra.main(config_path=f"pkg://{_CONFIGS}", config_name="config", version_base="1.3")
def _job(settings: DictConfig) -> None:
    values: Any = OmegaConf.to_container(settings, resolve=True)
    run_dir, resume = (_folder(values.pop(key, None)) for key in ("run_dir", "resume"))
    job = HydraConfig.get()
    if resume is not None:
        if others := [override for override in job.overrides.task if not override.startswith("resume=")]:
            raise UserError(f"a resumed run keeps its own settings; leave out {' '.join(others)}")
        config, run_dir = runs.read_config(resume), resume
    else:
        config = parse(Config, values)
        if job.mode == RunMode.MULTIRUN:
            run_dir = (run_dir or Path(job.sweep.dir)) / str(job.job.num)
    if job.mode == RunMode.MULTIRUN and config.processes > 1:
        raise UserError("--multirun runs each job in one process; start DDP runs one by one")

    from .training import train  # Lightning takes seconds to import, so mistakes are reported first

    train(config, run_dir, resume is not None)


def _folder(value: Any) -> Path | None:
    return None if value is None else Path(str(value)).expanduser()


def _keys(values: Any, prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        yield from _keys(value, f"{prefix}{key}.") if OmegaConf.is_dict(value) else [prefix + key]


def _explain(error: Exception) -> str:
    """Hydra's message, cut to its point, with the valid choices."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"unknown {group} {name!r}; choose from {', '.join(error.options)}"
    if match := re.match(r"Could not override '(.*?)'", str(error)):
        with hydra.initialize_config_module(_CONFIGS, version_base="1.3"):
            keys = list(_keys(hydra.compose("config")))
        section = [key for key in keys if key.startswith(match[1].split(".")[0] + ".")]
        choices = section or [*dict.fromkeys(key.split(".")[0] for key in keys), "experiment"]
        return f"unknown setting {match[1]}; choose from {', '.join(choices)}"
    if isinstance(error, OverrideParseException):
        cause = str(error).splitlines()[0]
        return f"settings are written key=value, with quotes around a value that has spaces: {cause}"
    return str(error).strip()


def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise its errors, where it would print them and exit
    try:
        _job()
    except (UserError, OSError, HydraException, OmegaConfBaseException) as error:
        GlobalHydra.instance().clear()
        sys.exit(f"eqlayers-train: {_explain(error)}")
    except KeyboardInterrupt:
        sys.exit(130)
