"""Builds the C++ kernels, once for each instruction set. Without a compiler, the package installs without them."""

import os
import platform
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError, PlatformError

SOURCE = Path("eqlayers/execution/cpp")
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fvisibility=hidden", "-Wall", "-Wextra"]
TARGETS = {"baseline": []}
if platform.machine() == "x86_64":
    TARGETS |= {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx2", "-mfma", "-mavx512f"]}
# For development, as in -Werror. With it, a failed build is an error.
EXTRA = os.environ.get("EQLAYERS_CXXFLAGS", "").split()


class BuildKernels(build_ext):
    def build_extension(self, extension: Extension) -> None:
        root = self.build_temp
        self.build_temp = os.path.join(root, extension.name)  # the libraries share their sources
        self.force = True  # the flags may have changed
        # Elsewhere, a second OpenMP runtime beside torch's would abort the process.
        attempts = [["-fopenmp"], []] if sys.platform == "linux" else [[]]
        flags = extension.extra_compile_args
        try:
            for threads in attempts:
                extension.extra_compile_args = flags + threads + EXTRA
                extension.extra_link_args = threads + EXTRA
                try:
                    return super().build_extension(extension)
                except (CCompilerError, ExecError, PlatformError):
                    if EXTRA or not threads:
                        raise
        finally:
            self.build_temp = root


setup(
    ext_modules=[
        Extension(
            f"eqlayers.execution._{name}",
            sources=sorted(map(str, SOURCE.glob("*.cpp"))),
            depends=sorted(map(str, SOURCE.glob("*.h"))),
            extra_compile_args=FLAGS + flags,
            language="c++",
            optional=not EXTRA,
            py_limited_api=True,  # it uses nothing of Python's
        )
        for name, flags in TARGETS.items()
    ],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
