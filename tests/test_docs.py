"""The examples and the code in the docs run, and the docs' links lead somewhere."""

import doctest
import math
import re
import runpy
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path
from unittest import mock

import ase.build
import ase.io
import pytest
import yaml

from benchmarks import chart
from eqlayers import inspection
from eqlayers.molecules import predict_cli
from eqlayers.testing import assert_no_dead_parts
from tests.graphs import OnRing
from tests.manual import PAGES, ROOT, blocks
from tests.molecules.helpers import command, metrics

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


@pytest.fixture
def with_runs(tmp_path, monkeypatch):
    """Works in a folder that has the runs of which the pages speak."""
    for name, fixture in (("demo", "run_v1"), ("mine", "run_v2")):
        shutil.copytree(ROOT / "tests/fixtures" / fixture, tmp_path / "runs" / name)
    monkeypatch.chdir(tmp_path)


def commands(name):
    """The arguments of each call of a command in the pages' shell blocks."""
    text = "".join(blocks("sh")).replace("\\\n", "")
    return [shlex.split(arguments) for arguments in re.findall(rf"{name} ([^#;>\n]*)", text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, with_runs):
    text, names = page.read_text(encoding="utf-8"), {}
    for block in blocks("python", page):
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


@pytest.mark.parametrize("block", blocks("console"), ids=lambda block: block.splitlines()[0])
def test_a_command_prints_what_its_page_shows(block, capsys):
    line, _, expected = block.partition("\n")
    inspection.main(shlex.split(line.removeprefix("$ eqlayers-inspect")))
    assert capsys.readouterr().out == expected


@pytest.mark.parametrize("arguments", commands("eqlayers-train"), ids=" ".join)
def test_the_trainer_accepts_the_settings(arguments, with_runs):
    shutil.copytree("runs/demo", "runs/job")
    with mock.patch("eqlayers.molecules.training.run.train") as train:  # some would take an hour, or two machines
        command(*arguments)
    assert train.call_count == (3 if "--multirun" in arguments else 1)


@pytest.mark.long
@pytest.mark.parametrize(
    "arguments",
    [line for line in commands("eqlayers-train") if "trainer=ddp" not in line],  # test_launch.py starts processes
    ids=" ".join,
)
def test_a_training_cut_to_two_steps(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/fixtures/run_v2/train.xyz", tmp_path)
    short = ["trainer.max_steps=2", "data.val_size=2", "data.test_size=2"]
    if "data=files" not in arguments:
        short.append("data.train_size=200")
    if arguments[0].startswith("resume="):
        run = Path(arguments[0].removeprefix("resume="))
        command(f"run_dir={run}", *short)
        for path in set(run.iterdir()) - {run / "config.yaml"}:  # as if it had stopped before its first checkpoint
            path.unlink()
        command(*arguments)
    else:
        command(*arguments, *short)
    found = [metrics(path.parent) for path in tmp_path.rglob("metrics.json")]
    assert len(found) == (3 if "--multirun" in arguments else 1)
    assert all(result["steps"] == 2 and math.isfinite(result["test_mae"]) for result in found)


@pytest.mark.parametrize("arguments", commands("eqlayers-predict"), ids=" ".join)
def test_a_prediction(arguments, with_runs, capsys):
    from rdkit import Chem
    from rdkit.Chem import AllChem

    methane = Chem.AddHs(Chem.MolFromSmiles("C"))
    AllChem.EmbedMolecule(methane, randomSeed=0)
    Chem.MolToMolFile(methane, "conformers.sdf")
    ase.io.write("water.xyz", ase.build.molecule("H2O"))
    ase.io.write("new.xyz", [ase.build.bulk("Cu"), ase.build.bulk("Cu", cubic=True)])
    predict_cli.main(arguments)
    assert len(capsys.readouterr().out.splitlines()) == 3


def test_make_help_lists_each_target_that_the_pages_name():
    printed = subprocess.run(["make", "help"], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    listed = {name for line in printed.splitlines() for name in line.split("  ")[0].split()}
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    named = {name for names in re.findall(r"`make ([a-z][-a-z0-9 ]*)", text) for name in names.split()}
    assert len(named) > 20 and named <= listed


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
