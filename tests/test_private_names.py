"""A torch that renames one of its private names costs speed, and nothing else."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import eqlayers
from eqlayers import _torch

PACKAGE = Path(eqlayers.__file__).parent


def dotted(node):
    if isinstance(node, ast.Attribute):
        return f"{dotted(node.value)}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else "?"


def paths_in(tree):
    """Each dotted name, with what its first part was imported as."""
    imported = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported |= {alias.asname or alias.name: alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            imported |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
    yield from imported.values()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            first, _, rest = dotted(node).partition(".")
            yield f"{imported.get(first, first)}.{rest}"


def test_one_file_alone_names_them():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "_torch.py"}:
        of_torch = (name.split(".") for name in paths_in(ast.parse(path.read_text())) if name.startswith("torch."))
        private = [parts for parts in of_torch if any(p.startswith("_") and not p.endswith("__") for p in parts)]
        assert not private, path


def test_this_torch_has_all_that_the_kernels_need():
    assert not _torch.missing


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux" or eqlayers.backend() == "torch", reason="it forks, and needs the kernels")
def test_without_each_in_turn():
    command = [sys.executable, "-m", "tests.without_torch_names", *_torch.NAMES]
    result = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True, check=True)
    backends = dict(map(str.split, result.stdout.splitlines()))
    assert list(backends) == _torch.NAMES, result.stderr
    assert backends["torch._C:_len_torch_dispatch_stack"] == "torch" != backends["torch:_foreach_mul_"]
