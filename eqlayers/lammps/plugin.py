"""Compiling the pair style against the installed LAMMPS, once for each build of it.

LAMMPS is under the GPL, so we ship nothing that was built against it.
"""

import contextlib
import ctypes
import hashlib
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from .installation import HEADERS, NoPlugin, find_headers, flags_for, library_with, ways_to_compile

SOURCE = Path(__file__).with_name("pair_style.cpp")
# Rows of float32 travel in LAMMPS's buffers of double.
_FLAGS = ["-std=c++17", "-O3", "-fno-strict-aliasing", "-shared", "-fPIC", "-DMPICH_SKIP_MPICXX", "-DOMPI_SKIP_MPICXX"]
_FLAGS += ["-undefined", "dynamic_lookup"] * (sys.platform == "darwin")


def built(lmp: Any) -> Path:
    """A library that loads beside this LAMMPS. Only such a one is kept, and one that no longer loads is replaced."""
    functions = ["lammps_open_no_mpi", *["MPI_Init"] * lmp.has_mpi_support]
    libraries, headers = [library_with(lmp, function) for function in functions], find_headers(lmp)
    flags = [*_FLAGS, *flags_for(lmp, headers)]
    try:
        contents = [path.read_bytes() for path in (SOURCE, *sorted(headers.glob("*.h")))]
        machine = [platform.machine(), platform.libc_ver(), *((str(path), path.stat().st_size) for path in libraries)]
        key = hashlib.sha256(repr([flags, os.environ.get("CXX"), machine, contents]).encode()).hexdigest()
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "eqlayers"
        path = folder.absolute() / f"pair-{lmp.version()}-{key[:16]}.so"
        if _fault_of(path, lmp):
            folder.mkdir(parents=True, exist_ok=True)
            _build_once(path, lmp, headers, flags)
    except OSError as error:
        raise NoPlugin(str(error)) from None
    return path


def _fault_of(path: Path, lmp: Any) -> str | None:
    """Why this file cannot serve."""
    try:
        library = ctypes.CDLL(str(path))
        if not library.eqlayers_fits_headers(lmp.lmp):
            return f"the headers are those of another LAMMPS. Set {HEADERS} to this one's"
        if not library.eqlayers_fits_mpi():
            return "the mpi.h that was found is not that of LAMMPS's MPI. Set CXX to that MPI's mpicxx"
    except (OSError, AttributeError) as error:
        cause = str(error).removeprefix(f"{path}: ")
        return f"{cause}. Set CXX and {HEADERS} to the compiler and the headers that built this LAMMPS"
    return None


def _build_once(path: Path, lmp: Any, headers: Path, flags: list[str]) -> None:
    """The file appears whole or not at all. The lock only spares the other ranks and jobs the same work."""
    import fcntl

    with path.with_suffix(".lock").open("a") as lock, tempfile.TemporaryDirectory(dir=path.parent) as folder:
        with contextlib.suppress(OSError):  # some shared file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not _fault_of(path, lmp):
            return
        faults = []
        for number, (compiler, for_mpi) in enumerate(ways_to_compile(lmp, headers)):
            output = Path(folder) / f"{number}.so"
            faults.append(_compile([*compiler, *flags, *for_mpi], output) or _fault_of(output, lmp))
            if faults[-1] is None:
                output.replace(path)
                return
        raise NoPlugin(faults[0])


def _compile(command: list[str], output: Path) -> str | None:
    """The compiler's first error, if it fails."""
    result = subprocess.run([*command, SOURCE, "-o", output], capture_output=True, text=True, errors="replace")
    if not result.returncode:
        return None
    cause = next((line for line in result.stderr.splitlines() if "error" in line), result.stderr.strip())
    return f"{command[0]} failed: {cause or f'status {result.returncode}'}"
