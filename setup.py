"""Builds the C++ kernels, once for each instruction set. Without a compiler, the package installs without them.

The libraries use nothing of Python's or torch's, so any GCC or Clang builds them, and one wheel serves every Python.
``CXX`` names the compiler. ``EQLAYERS_CXXFLAGS`` adds flags, such as -Werror, and makes a failed build an error.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCE = Path("eqlayers/backends/cpu/cpp")
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno"]
FLAGS += ["-fvisibility=hidden", "-Wall", "-Wextra", "-shared"]
EXTRA = os.environ.get("EQLAYERS_CXXFLAGS", "").split()
COMPILER = shlex.split(os.environ.get("CXX", ""), posix=os.name != "nt") or [
    next(filter(shutil.which, ["c++", "g++", "clang++"]), "c++")
]
if sys.platform == "darwin":  # Python may run under Rosetta
    COMPILER += ["-arch", platform.machine()]


def ask(flag: str) -> str:
    try:
        return subprocess.run([*COMPILER, flag], capture_output=True, text=True).stdout
    except OSError:
        return ""


TARGET = ask("-dumpmachine")
IS_X86, IS_WINDOWS = TARGET.startswith(("x86_64", "amd64")), "mingw" in TARGET or "windows" in TARGET
INSTRUCTIONS = {"baseline": []}
if IS_X86:
    INSTRUCTIONS |= {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx2", "-mfma", "-mavx512f"]}
if not IS_WINDOWS:
    FLAGS += ["-fPIC"]
elif "msvc" not in TARGET:
    FLAGS += ["-static"]  # Python does not look for MinGW's runtime libraries
    if IS_X86 and "clang" not in ask("--version"):
        FLAGS += ["-Wa,-muse-unaligned-vector-move"]  # there, GCC does not align the stack for AVX (its bug 54412)


class BuildKernels(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or True

    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + (".dll" if IS_WINDOWS else ".so")

    def build_extension(self, extension: Extension) -> None:
        path = Path(self.get_ext_fullpath(extension.name))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # a failed build must not leave the library of older sources
        try:
            subprocess.run([*COMPILER, *extension.extra_compile_args, *extension.sources, "-o", path], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise CompileError(error) from error


class AnyPython(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[
        Extension(
            f"eqlayers.backends.cpu._{name}",
            sources=sorted(map(str, SOURCE.glob("*.cpp"))),
            depends=sorted(map(str, SOURCE.glob("*.h"))),
            extra_compile_args=FLAGS + flags + EXTRA,
            optional=not EXTRA,
        )
        for name, flags in INSTRUCTIONS.items()
    ],
    cmdclass={"build_ext": BuildKernels, "bdist_wheel": AnyPython},
)
