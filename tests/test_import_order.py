"""Each part of the package imports only from those before it, as ``docs/architecture.md`` lists them."""

import ast
import graphlib
import importlib.util
import subprocess
import sys
from pathlib import Path

import eqlayers

PACKAGE = Path(eqlayers.__file__).parent
ORDER = ["_torch", "_cache", "_limits", "_linalg", "_copies", "_compat", "groups", "spaces", "tables", "backends"]
ORDER += ["ops", "space", "_module", "decomposition", "nn", "testing", "mlp", "plot", "inspection", "simulation"]
ORDER += ["adapters", "configs", "molecules", "lammps"]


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
    assert not found


def test_no_modules_of_the_core_import_each_other():
    """Nor does one import a name from its own package, which imports it."""
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts[0] in ORDER[: ORDER.index("mlp")]:
            graph[".".join(["eqlayers", *parts]).removesuffix(".__init__")] = set(imports_of(path))
    for module, names in graph.items():
        graph[module] = {name if name in graph else name.rpartition(".")[0] for name in names} & graph.keys()
    assert "eqlayers.backends.kernel" in graph["eqlayers.backends.autograd"]
    graphlib.TopologicalSorter(graph).prepare()


def test_the_adapters_are_loaded_only_when_they_are_used():
    code = "import sys, eqlayers; print(*sys.modules); assert 'accelerate' in dir(eqlayers); eqlayers.accelerate"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    parts = {name.split(".")[1] for name in loaded if name.startswith("eqlayers.")}
    assert "nn" in parts and not parts & {"adapters", "simulation", "lammps", "molecules"}
