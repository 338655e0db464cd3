"""Where the running LAMMPS has its library, its headers and its MPI, and how it was compiled."""

import ctypes
import os
import shlex
import shutil
import sys
from ctypes import c_char_p, c_void_p
from pathlib import Path
from typing import Any

HEADERS = "EQLAYERS_LAMMPS_HEADERS"
# The name of LAMMPS_NS::platform::mpi_vendor() under libstdc++'s older strings, which pip's wheels of 2024 have.
_WITH_OLD_STRINGS = "_ZN9LAMMPS_NS8platform10mpi_vendorEv"


class NoPlugin(Exception):
    """Why the pair style cannot be built or loaded."""


class _Symbol(ctypes.Structure):
    _fields_ = [("file", c_char_p), ("base", c_void_p), ("name", c_char_p), ("address", c_void_p)]  # Dl_info


def library_with(lmp: Any, function: str) -> Path:
    """The file from which LAMMPS has this function: its own library, or its MPI's."""
    if os.name == "nt":
        raise NoPlugin("it does not build on Windows")
    symbol = _Symbol()
    if not hasattr(lmp.lib, function) or not ctypes.CDLL(None).dladdr(lmp.lib[function], ctypes.byref(symbol)):
        raise NoPlugin(f"no library of this LAMMPS has {function}")
    return Path(os.fsdecode(symbol.file)).resolve()


def _prefix_of(library: Path) -> Path:
    """The folder that holds ``lib``, which may hold the library at any depth."""
    return next((folder.parent for folder in library.parents if folder.name in ("lib", "lib64")), library.parent)


def find_headers(lmp: Any) -> Path:
    """In the folder that the user names; or in a wheel, a source tree, or the prefix of an installed LAMMPS."""
    if named := os.environ.get(HEADERS):
        folders = [Path(named).absolute() / part for part in ("", "lammps", "include/lammps", "src")]
        missing = f"{HEADERS} is {named}, which has no pair.h"
    else:
        library = library_with(lmp, "lammps_open_no_mpi")
        folders = [library.parent / "include/lammps", library.parent, library.parent.parent / "src"]
        folders.append(_prefix_of(library) / "include/lammps")
        missing = f"LAMMPS's headers were not found. Set {HEADERS} to the folder with pair.h, such as its source's src"
    folder = next((folder for folder in folders if (folder / "pair.h").is_file()), None)
    if folder is None:
        raise NoPlugin(missing)
    return folder


def flags_for(lmp: Any, headers: Path) -> list[str]:
    """LAMMPS's headers have common names, such as atom.h, so they come before every other folder."""
    sizes = "BIGBIG" if lmp.extract_setting("tagint") == 8 else "SMALLBIG"
    flags = ["-iquote", str(headers), f"-I{headers}", f"-DLAMMPS_{sizes}"]
    return flags + ["-D_GLIBCXX_USE_CXX11_ABI=0"] * hasattr(lmp.lib, _WITH_OLD_STRINGS)


def ways_to_compile(lmp: Any, headers: Path) -> list[tuple[list[str], list[str]]]:
    """Compilers with the flags that find an mpi.h, the most likely to be LAMMPS's own first."""
    chosen = shlex.split(os.environ.get("CXX", ""))
    plain = chosen or [*filter(shutil.which, ["c++", "g++", "clang++"])][:1]
    if lmp.has_mpi_support:
        folders = [_prefix_of(library_with(lmp, "MPI_Init")) / "include", Path(sys.prefix) / "include"]
        wrapper = chosen or [*filter(shutil.which, ["mpicxx"])]
    else:
        folders, wrapper = [headers, headers / "STUBS"], chosen
    ways = [(plain, [f"-I{folder}"]) for folder in dict.fromkeys(folders) if (folder / "mpi.h").is_file()]
    ways = [way for way in [*ways, (wrapper, [])] if way[0]]
    if not ways:
        raise NoPlugin("there is no mpi.h, and no mpicxx" if plain else "there is no c++ to compile it")
    return ways
