"""Builds the C++ kernels, once for each instruction set. Without a compiler, the package installs without them."""

import copy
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
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or True
        self.force = True  # the flags may have changed

    def build_extension(self, extension: Extension) -> None:
        builder = copy.copy(self)
        builder.build_temp = os.path.join(self.build_temp, extension.name)  # the libraries share their sources
        flags = extension.extra_compile_args
        # Off Linux, a second OpenMP runtime beside torch's would abort the process.
        for threads in [["-fopenmp"], []] if sys.platform == "linux" else [[]]:
            extension.extra_compile_args = flags + threads + EXTRA
            extension.extra_link_args = threads + EXTRA
            try:
                return build_ext.build_extension(builder, extension)
            except (CCompilerError, ExecError, PlatformError):
                if EXTRA or not threads:
                    raise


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
