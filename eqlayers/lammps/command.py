"""``eqlayers-run lmp ARGUMENTS``."""

import contextlib
import ctypes
import importlib.util
import os
import signal
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import torch

from ..adapters.notices import PREFIX, say
from .exchange import together, world_of, written_by
from .fix import Callback, agreed_plugin
from .limits import refuse_commands
from .loading import load_model, read_options
from .pair import Plugin
from .script import lines_of, split_script, words_of

_PLUGINS, _KEEPS_PLUGINS = "LAMMPS_PLUGIN_PATH", 20250722


def main(arguments: list[str]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler would wait for LAMMPS to return
    try:
        probe = _open_lammps(["-screen", "none", "-log", "none", "-nocite"])
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"{PREFIX}{error}")
    is_parallel = probe.extract_setting("world_size") > 1
    if is_parallel and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)  # as LAMMPS does; the ranks fill the cores
    world = probe.get_mpi_comm() if is_parallel else None
    plugin, reason = None, "this LAMMPS lacks the PLUGIN package"
    if "PLUGIN" in probe.installed_packages:
        plugin, reason = agreed_plugin(probe, world)  # type: ignore[assignment]
    probe.close()
    if plugin is None:
        _run_with_fix(arguments, reason, world)
    elif status := _run_with_pair_style(arguments, plugin):
        sys.exit(status)


def _open_lammps(arguments: list[str]) -> Any:
    if not (spec := importlib.util.find_spec("lammps")) or not spec.origin:
        raise ValueError("LAMMPS's Python module is not installed; pip install lammps mpich mpi4py")
    # pip's wheels up to 2024 bring an MPI of their own. They import mpi4py if they can, and hang on its other MPI.
    if any(Path(spec.origin).parents[1].glob("lammps.libs/libmpi*")):
        sys.modules["mpi4py"] = None  # type: ignore[assignment]
    start, mpich = importlib.import_module("lammps").lammps, Path(sys.prefix) / "lib/libmpi.so.12"
    try:
        return start(cmdargs=arguments)
    except OSError as error:
        # pip's mpich lies where the loader does not look. Loaded before a LAMMPS with another MPI, it aborts or hangs.
        if mpich.name not in str(error) or not mpich.exists():
            raise
    ctypes.CDLL(str(mpich))
    return start(cmdargs=arguments)


def _finish(lmp: Any) -> None:
    """As ``lmp.finalize()``, which would also end the Python that runs this, if LAMMPS has its PYTHON package."""
    lmp.close()
    lmp.lib.lammps_kokkos_finalize()
    lmp.lib.lammps_mpi_finalize()


@contextlib.contextmanager
def _loading_after_clear(plugin: Plugin) -> Iterator[None]:
    """After ``clear``, an older LAMMPS has only the plugins in the folders that a variable names."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "eqlayersplugin.so").symlink_to(plugin.path)
        os.environ[_PLUGINS] = os.pathsep.join(filter(None, [os.environ.get(_PLUGINS), folder]))
        yield


def _run_with_pair_style(arguments: list[str], plugin: Plugin) -> int:
    try:
        lmp = _open_lammps(arguments)
    except Exception as error:  # LAMMPS raises plain exceptions
        sys.exit(f"{PREFIX}{error}")
    plugin.hosts[lmp.lmp.value] = lmp, None
    lmp.command(f'plugin load "{plugin.path}"')
    with contextlib.nullcontext() if lmp.version() >= _KEEPS_PLUGINS else _loading_after_clear(plugin):
        status = plugin.library.eqlayers_run_input(lmp.lmp)
    _finish(lmp)
    return status


def _run_with_fix(arguments: list[str], reason: str, universe: Any) -> None:
    lmp = None

    def stop(message: str) -> NoReturn:
        say(message)
        if lmp is not None and hasattr(lmp, "flush_buffers"):
            lmp.flush_buffers()
        if universe is not None:
            universe.Abort(1)
        os._exit(1)  # from within LAMMPS's callback, nothing else gets out

    try:
        flag = next((number for number, word in enumerate(arguments[:-1]) if word in ("-in", "-i")), None)
        if flag is None or not os.path.isfile(arguments[flag + 1]):
            raise ValueError("without the pair style, name an input script, as in: eqlayers-run lmp -in in.lammps")
        head, style, coefficients, tail = split_script(Path(arguments[flag + 1]))
        refuse_commands(lines_of("\n".join(head + tail)))
        lmp = _open_lammps(arguments[:flag] + arguments[flag + 2 :])
    except Exception as error:
        stop(f"{error}: {reason}")
    try:
        _run_lines(lmp, head)
        (_, name, *options), (_, *words) = (words_of(_expanded(lmp, line)) for line in (style, coefficients))
        with together(world_of(lmp)):
            model = load_model(lmp, name, read_options(name, options), words)
        Callback(lmp, model, reason).on_failure = stop
        _run_lines(lmp, tail)
        _finish(lmp)
    except Exception as error:
        stop(str(error) or repr(error))


def _expanded(lmp: Any, line: str) -> str:
    """With its variables' values. LAMMPS before 2025 has no ``expand``."""
    return written_by(lmp, f'print """ {line.partition("#")[0]} """ screen no file')


def _run_lines(lmp: Any, lines: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:  # `jump` needs a file
        path = Path(folder) / "in.lammps"
        path.write_text("\n".join([*lines, ""]), encoding="utf-8", errors="surrogateescape")
        lmp.file(str(path))
