"""Compiling the pair style against the installed LAMMPS, once for each version.

LAMMPS is under the GPL, so we ship nothing that was built against it.
"""

import contextlib
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

SOURCE = Path(__file__).with_name("pair_style.cpp")
# Rows of float32 travel in LAMMPS's buffers of double.
_FLAGS = ["-std=c++17", "-O3", "-fno-strict-aliasing", "-shared", "-fPIC", "-DMPICH_SKIP_MPICXX", "-DOMPI_SKIP_MPICXX"]
_FLAGS += ["-undefined", "dynamic_lookup"] * (sys.platform == "darwin")


class NoPlugin(Exception):
    """Why the pair style cannot be built or loaded."""


def built(lmp: Any) -> Path:
    headers = _headers(Path(lmp.lib._name).parent)
    sizes = "BIGBIG" if lmp.extract_setting("tagint") == 8 else "SMALLBIG"
    flags = [*_FLAGS, f"-DLAMMPS_{sizes}", f"-I{headers}"]
    try:
        contents = [path.read_bytes() for path in (SOURCE, *sorted(headers.glob("*.h")))]
        key = hashlib.sha256(repr([flags, platform.machine(), platform.libc_ver(), contents]).encode()).hexdigest()
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "eqlayers"
        path = folder / f"pair-{lmp.version()}-{key[:16]}.so"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            _build_once(path, [*_compiler(headers), *flags])
    except OSError as error:
        raise NoPlugin(str(error)) from None
    return path


def _headers(library_folder: Path) -> Path:
    """In a wheel, or under the prefix of an installed LAMMPS."""
    prefixes = (library_folder, library_folder.parent) if library_folder.is_absolute() else (Path(sys.prefix),)
    for folder in (prefix / "include/lammps" for prefix in prefixes):
        if (folder / "pair.h").exists():
            return folder
    raise NoPlugin("this LAMMPS was installed without its headers")


def _compiler(headers: Path) -> list[str]:
    """One that finds mpi.h: among LAMMPS's headers, in this environment as pip's mpich has it, or by itself."""
    if os.name == "nt":
        raise NoPlugin("it does not build on Windows")
    found = [folder for folder in (headers, Path(sys.prefix) / "include") if (folder / "mpi.h").exists()]
    names = ["c++", "g++", "clang++"] if found else ["mpicxx"]
    compiler = shlex.split(os.environ.get("CXX", "")) or [*filter(shutil.which, names)][:1]
    if not compiler:
        raise NoPlugin(f"there is no {names[0]} to compile it")
    return [*compiler, *(f"-I{folder}" for folder in found[:1])]


def _build_once(path: Path, command: list[str]) -> None:
    """The file appears whole or not at all. The lock only spares the other ranks and jobs the same work."""
    import fcntl

    with path.with_suffix(".lock").open("a") as lock, tempfile.TemporaryDirectory(dir=path.parent) as folder:
        with contextlib.suppress(OSError):  # some shared file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        if path.exists():
            return
        output = Path(folder) / path.name
        result = subprocess.run([*command, SOURCE, "-o", output], capture_output=True, text=True, errors="replace")
        if result.returncode:
            cause = next((line for line in result.stderr.splitlines() if "error" in line), result.stderr.strip())
            raise NoPlugin(f"{command[0]} failed: {cause or f'status {result.returncode}'}")
        output.replace(path)
