"""Each part of the package imports only from those before it, as ``docs/architecture.md`` lists them."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import eqlayers

PACKAGE = Path(eqlayers.__file__).parent
ORDER = ["_torch", "_cache", "_limits", "_linalg", "_copies", "_compat", "groups", "spaces", "tables", "execution"]
ORDER += ["decomposition", "nn", "testing", "mlp", "plot", "inspection", "simulation", "adapters"]
ORDER += ["configs", "molecules", "lammps"]
# A space's own operations import their back ends when they are called.
EXCEPTIONS = {("spaces/space.py", "execution")}


def imports_of(path):
    """The modules, wherever in the file they are imported."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_no_part_imports_a_later_one_or_the_launcher():
    found = set()
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        name = path.relative_to(PACKAGE)
        later = ORDER[ORDER.index(name.parts[0].removesuffix(".py")) + 1 :]
        for first, *rest in (module.split(".") for module in imports_of(path)):
            if first == "eqlayers_run" or first == "eqlayers" and rest and rest[0] in later:
                found.add((name.as_posix(), rest[0] if first == "eqlayers" else first))
    assert found == EXCEPTIONS


def test_no_group_imports_its_package():
    for path in set((PACKAGE / "groups").glob("*.py")) - {PACKAGE / "groups/__init__.py"}:
        assert "eqlayers.groups.get_group" not in imports_of(path)


def test_the_adapters_are_loaded_only_when_they_are_used():
    code = "import sys, eqlayers; print(*sys.modules); assert 'accelerate' in dir(eqlayers); eqlayers.accelerate"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    parts = {name.split(".")[1] for name in loaded if name.startswith("eqlayers.")}
    assert "nn" in parts and not parts & {"adapters", "simulation", "lammps", "molecules"}
