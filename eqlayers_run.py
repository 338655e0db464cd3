"""eqlayers-run COMMAND [ARGUMENTS]: runs a command unchanged, with its models on eqlayers' CPU kernels.

eqlayers-run mace_run_train --config=run.yaml    also mace_eval_configs, nequip-train or sevenn
eqlayers-run script.py                           or: -m module
eqlayers-run lmp -in in.lammps                   also under mpiexec
"""

# This stands outside the package, whose import loads torch: a script may first want to set its environment.

import functools
import importlib.abc
import importlib.metadata
import os
import re
import runpy
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

# The class to hook in each module. A model's classes are those that the program calls.
MODELS = {
    "mace.modules.models": "MACE",
    "nequip.nn.graph_model": "GraphModel",
    "sevenn.nn.sequential": "AtomGraphSequential",
    "tace.models.adapter": "TensorModel",
    "matgl.models._tensornet": "TensorNet",
}
CALCULATORS = {
    "mace.calculators.mace": "MACECalculator",
    "nequip.integrations.ase": "NequIPCalculator",
    "sevenn.calculator": "SevenNetCalculator",
    "matgl.ext.ase": "PESCalculator",
}
PREFIX = "eqlayers-run: "  # of each line of ours among the command's own
_PACKAGES = "torch.package.package_importer"  # a .nequip.zip brings its own copy of its classes
_BORROWED = "eqlayers.adapters.borrowed"


@functools.cache
def say(message: str) -> None:
    """Each message once."""
    print(PREFIX + message, file=sys.stderr, flush=True)


def _hook_model(cls: Any) -> None:
    """On ``__call__``, not ``forward``, whose source TorchScript reads."""

    def call(self: Any, *arguments: Any, **options: Any) -> Any:
        original = functools.partial(super(cls, self).__call__, *arguments, **options)
        if sys.modules["torch"].compiler.is_compiling():
            return original()
        return importlib.import_module(_BORROWED).call_model(self, original)

    cls.__call__ = call


def _hook_calculator(cls: Any) -> None:
    method = cls.calculate

    @functools.wraps(method)
    def calculate(self: Any, *arguments: Any, **options: Any) -> Any:
        original = functools.partial(method, self, *arguments, **options)
        if type(self) is not cls:  # a subclass may compute something else; its model is still accelerated
            return original()
        return importlib.import_module(_BORROWED).calculate(self, original, *arguments, **options)

    cls.calculate = calculate


def _hook_packages(cls: Any) -> None:
    method = cls._load_module

    def load_module(self: Any, name: str, *arguments: Any, **options: Any) -> Any:
        module = method(self, name, *arguments, **options)
        if name in MODELS and module is not sys.modules.get(name):
            _hook(name, module)
        return module

    cls._load_module = load_module


_HOOKS: dict[str, tuple[str, Callable[[Any], None]]] = {
    **{name: (cls, _hook_model) for name, cls in MODELS.items()},
    **{name: (cls, _hook_calculator) for name, cls in CALCULATORS.items()},
    _PACKAGES: ("PackageImporter", _hook_packages),
}


def _hook(name: str, module: ModuleType) -> None:
    cls, hook = _HOOKS[name]
    try:
        hook(getattr(module, cls))
    except AttributeError as error:
        say(f"this version of {name.partition('.')[0]} is unknown, so its {cls} runs as it is: {error}")


class _Finder(importlib.abc.MetaPathFinder):
    """Hooks each module when the program imports it."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name not in _HOOKS:
            return None
        others = (finder.find_spec(name, path, target) for finder in sys.meta_path if finder is not self)
        spec: Any = next(filter(None, others), None)
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_hook(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == name:  # one loader may serve many modules
                    _hook(name, module)

            spec.loader.exec_module = execute_and_hook
        return spec


def _prepare(arguments: list[str]) -> Callable[[], object]:
    """Sets ``sys.argv`` and ``sys.path`` as the command would find them, and gives its start."""
    command, *rest = arguments
    if re.fullmatch(r"python[\d.]*", command) and rest and (rest[0] == "-m" or not rest[0].startswith("-")):
        return _prepare(rest)
    if command == "-m" and rest:
        sys.argv, sys.path[0] = rest, os.getcwd()
        return functools.partial(runpy.run_module, rest[0], run_name="__main__", alter_sys=True)
    path = command if os.path.isfile(command) else shutil.which(command, path=os.path.dirname(sys.executable))
    for entry in () if path == command else importlib.metadata.entry_points(group="console_scripts", name=command):
        sys.argv, sys.path[0] = [path or command, *rest], os.path.dirname(path or sys.executable)
        return lambda: sys.exit(entry.load()())  # noqa: B023
    path = path or shutil.which(command)
    if path is None:
        say(f"{command}: no such command or file")
        sys.exit(127)
    with open(path, "rb") as file:
        is_python = path.endswith(".py") or re.match(rb"#!.*python", file.readline(200))
    if not is_python or path != command and os.path.dirname(path) != os.path.dirname(sys.executable):
        say(f"{command} is no Python script of this environment, so it runs as it is")
        os.execv(path, arguments)
    sys.argv, sys.path[0] = [path, *rest], str(Path(path).resolve().parent)
    return functools.partial(runpy.run_path, path, run_name="__main__")


def main() -> None:
    arguments = sys.argv[1:]
    if not arguments or arguments[0] in ("-h", "--help"):
        print(__doc__, file=sys.stdout if arguments else sys.stderr)
        sys.exit(0 if arguments else 2)
    if re.fullmatch(r"lmp(_\w+)?", Path(arguments[0]).name):
        return importlib.import_module("eqlayers.lammps.command").main(arguments[1:])
    start = _prepare(arguments)
    sys.meta_path.insert(0, _Finder())
    try:
        start()
    finally:
        if _BORROWED not in sys.modules:
            say(
                "accelerated nothing: the command called no model of MACE, NequIP, Allegro, SevenNet, TACE or TensorNet"
            )


if __name__ == "__main__":
    main()
