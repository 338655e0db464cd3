"""The examples and the code in the docs run, and the docs' links lead somewhere."""

import doctest
import re
import runpy
import shutil
import tomllib
from pathlib import Path

import pytest
import yaml

from benchmarks import chart
from eqlayers.testing import assert_no_dead_parts
from tests.graphs import OnRing

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = sorted(
    path
    for path in (ROOT / "examples").glob("*.py")
    if path.stem not in ("test_my_function", "turbulence", "lattice", "piezoelectric", "flow")
)
# The networks that a page builds and does not check itself, with the spaces of their inputs and outputs.
NETWORKS = {
    "README.md": {
        "model": lambda names: (names["model"][0].in_space, names["model"][-1].out_space),
        "closure": lambda names: (names["closure"].in_space, names["closure"].out_space),
    },
    "blocks.md": {"block": lambda names: ([names["block"].conv.a_space, "T1"], names["block"].vectors)},
    "accelerate.md": {"fast": lambda names: (names["model"][0].irreps_in, names["model"][0].irreps_out)},
}


@pytest.mark.long
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_example(script, capsys):
    runpy.run_path(str(script), run_name="__main__")  # each asserts its own result
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, tmp_path, monkeypatch):
    for name, fixture in (("demo", "run_v1"), ("mine", "run_v2")):
        shutil.copytree(ROOT / "tests/fixtures" / fixture, tmp_path / "runs" / name)
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        if block.startswith(">>>"):
            test = doctest.DocTestParser().get_doctest(block, names, page.name, None, 0)
            assert doctest.DocTestRunner().run(test, clear_globs=False).failed == 0
            names = test.globs
        else:
            exec(block, names)
    for name, spaces in NETWORKS.get(page.name, {}).items():
        network = OnRing(names[name]) if name == "block" else names[name]
        assert_no_dead_parts(network, *spaces(names))
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_citation_names_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]


def test_the_chart_s_bars_are_speeds_over_e3nn_s():
    printed = """A title

| Space | Batch | e3nn | cuEquivariance | hand-written | eqlayers | Over e3nn |
| --- | --- | --- | --- | --- | --- | --- |
| `2xT0+2xT1` | 64 | 12 | 24 | 6 | 3 / 1 | 4.0 / 12.0 |
| `2xT4` | 8 | 10 | 40 |  | 2 / 1 | 5.0 / 10.0 |

| Another | table |
"""
    (ax,) = chart.draw(chart.first_table(printed)).axes
    assert [bars.datavalues.tolist() for bars in ax.containers] == [[1, 1], [0.5, 0.25], [2], [4, 5]]
    with pytest.raises(ValueError, match="no column Space"):
        chart.first_table("Traceback")
