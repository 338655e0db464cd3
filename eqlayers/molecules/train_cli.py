"""``eqlayers-train``: the Hydra application."""

import argparse
import os
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from .config import FilesConfig, parse_new
from .errors import UserError
from .training import folders

_CONFIGS = "eqlayers.configs"
_QUOTES = "'\""
# Settings that are text, whatever they look like.
_TEXT = re.compile(
    r"(\+{0,2}(?:run_dir|resume|data\.(?:cache_dir|dir|train|val|test)|target\.(?:\w*key|symmetry|unit)))=(.+)",
    re.DOTALL,
)


@hydra.main(config_path=f"pkg://{_CONFIGS}", config_name="config", version_base="1.3")
def _job(settings: DictConfig) -> None:
    values: Any = OmegaConf.to_container(settings, resolve=True)
    if missing := sorted(OmegaConf.missing_keys(settings)):
        raise UserError(f"set {' and '.join(missing)}, as in {missing[0]}=...")
    run_dir, resume = (_folder(values.pop(key, None)) for key in ("run_dir", "resume"))
    job = HydraConfig.get()
    if resume is not None:
        if others := [override for override in job.overrides.task if not override.startswith("resume=")]:
            raise UserError(f"a resumed run keeps its own settings; leave out {' '.join(others)}")
        config, run_dir = folders.read_config(resume), resume
    else:
        config = parse_new(values)
        if isinstance(config.data, FilesConfig):  # so that the run resumes from any folder
            config = replace(config, data=replace(config.data, dir=str(Path(config.data.dir).expanduser().absolute())))
        if job.mode == RunMode.MULTIRUN:
            run_dir = (run_dir or Path(job.sweep.dir)) / str(job.job.num)
    if job.mode == RunMode.MULTIRUN and config.processes > 1:
        raise UserError("--multirun runs each job in one process; start DDP runs one by one")

    from .training.run import train  # Lightning takes seconds to import, so mistakes are reported first

    train(config, run_dir, resume is not None)


def _as_typed(arguments: list[str]) -> list[str]:
    """Quote paths and keys, in which Hydra would find numbers, lists and syntax errors."""
    is_sweep = "-m" in arguments or "--multirun" in arguments

    def joined(values: list[str]) -> str:
        return ",".join(QuotedString(value, Quote.single).with_quotes() for value in values)

    def quoted(argument: str) -> str:
        match = _TEXT.fullmatch(argument)
        if match is None or match[2].lower() == "null" or re.fullmatch("'.*'|\".*\"", match[2]):
            return argument
        names = re.fullmatch(r"\+*data\.(?:train|val|test)=\[(.*)\]", argument, re.DOTALL)
        if names and not os.path.exists(match[2]):
            return f"{match[1]}=[{joined([name.strip().strip(_QUOTES) for name in names[1].split(',')])}]"
        return f"{match[1]}={joined(match[2].split(',') if is_sweep else [match[2]])}"

    return [quoted(argument) for argument in arguments]


def _folder(value: Any) -> Path | None:
    return None if value is None else Path(str(value)).expanduser()


def _keys(values: Any, prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        yield from _keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def _explain(error: Exception) -> str:
    """Hydra's message, cut to its point, with the valid choices."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"unknown {group} {name!r}; choose from {', '.join(error.options)}"
    if match := re.match(r"Could not override '(.*?)'", str(error)):
        with hydra.initialize_config_module(_CONFIGS, version_base="1.3"):
            groups = [arg for arg in sys.argv[1:] if arg.partition("=")[0] in ("model", "data", "target", "experiment")]
            keys = list(_keys(OmegaConf.to_container(hydra.compose("config", groups))))
        section = [key for key in keys if key.startswith(match[1].split(".")[0] + ".")]
        choices = section or [*dict.fromkeys(key.split(".")[0] for key in keys), "experiment"]
        return f"unknown setting {match[1]}; choose from {', '.join(choices)}"
    if isinstance(error, OverrideParseException):
        cause = str(error).splitlines()[0]
        return f"settings are written key=value, with quotes around a value that has spaces: {cause}"
    return str(error).strip()


def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise its errors, where it would print them and exit
    sys.argv[1:] = _as_typed(sys.argv[1:])
    try:
        # Python 3.14 checks that each help is a string, and one of Hydra 1.3's is not (Hydra's issue 3121).
        with mock.patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None, create=True):
            _job()
    except (UserError, OSError, HydraException, OmegaConfBaseException) as error:
        GlobalHydra.instance().clear()
        sys.exit(f"eqlayers-train: {_explain(error)}")
    except KeyboardInterrupt:
        sys.exit(130)
