"""For ``make test-wheel``: the installed wheel runs the README's example on each back end that this processor has."""

import platform
import re
import shutil
import sys
from pathlib import Path
from unittest import mock

import torch

from eqlayers.backends.cpu import library


def run_example(backend):
    """Its result, and its calls into C++."""
    readme, names = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8"), {}
    torch.manual_seed(0)
    with mock.patch.object(library, "chosen", backend), mock.patch.object(library, "call", wraps=library.call) as call:
        exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], names)
    return names["stress"], call.call_count


def main():
    folder = Path(library.__file__).parent
    assert folder.is_relative_to(sys.prefix), folder
    assert not any(map(shutil.which, ["cc", "c++", "gcc", "g++", "clang++"]))
    built = {path.stem.lstrip("_") for path in folder.glob("*.so")}
    assert built == ({"baseline", "avx2", "avx512"} if platform.machine() == "x86_64" else {"baseline"}), built

    expected, calls = run_example("torch")
    assert calls == 0 and library.backend() in built
    for backend in library.available()[:-1]:
        stress, calls = run_example(backend)
        assert calls >= 4, f"{backend}: the two linear layers, the norm and the gate made {calls} calls"
        torch.testing.assert_close(stress, expected)
        print(f"{backend}: {calls} calls of kernels, with PyTorch's result")
    print(f"The wheel holds {', '.join(sorted(built))}, and chose {library.backend()}.")


if __name__ == "__main__":
    main()
