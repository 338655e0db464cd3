"""Against real LAMMPS, on one rank and on two."""

import ase.io
import numpy as np
import pytest

from eqlayers.lammps.limits import refuse_commands
from eqlayers.lammps.loading import read_options
from eqlayers.lammps.script import split_script
from tests.adapters import models
from tests.molecules.helpers import FIXTURES
from tests.tools.commands import run

OURS = FIXTURES / "run_v2/best.ckpt"
SCRIPT = """# a comment, with a quote: "
units metal
atom_modify sort 0 0
read_data oxide.data
include potential.in
region lower block INF 2 INF INF INF INF
group held region lower
fix hold held setforce 0 0 0
fix move all nve
dump out all custom 2 dump.txt id type x y z fx fy fz
dump_modify out sort id format float %.9f
variable turn loop 2
label again
run &
  2
next turn
jump SELF again
"""


@pytest.mark.tools
@pytest.mark.parametrize("model, ranks", [("nequip", 1), ("nequip", 2), (OURS, 2)], ids=["one", "two", "ours"])
def test_dynamics_pressure_minimization_and_errors(model, ranks, tmp_path):
    assert run(tmp_path, "python", "-m", "tests.tools.lammps_checks", model, ranks=ranks).count("all agree") == ranks


@pytest.mark.tools
def test_a_user_s_script(tmp_path):
    atoms = models.oxide((3, 1, 1))
    atoms.wrap()
    ase.io.write(tmp_path / "oxide.data", atoms, "lammps-data", masses=True)
    (tmp_path / "in.oxide").write_text(SCRIPT, newline="\r\n")
    (tmp_path / "potential.in").write_text("pair_style e3gnn\npair_coeff * * ${model} Mg O  # pretrained\n")
    output = run(tmp_path, "lmp", "-in", "in.oxide", "-var", "model", "7net-0", fast=True, ranks=2)
    assert output.count("eqlayers-run: accelerated") == 1 and (tmp_path / "log.lammps").exists()
    frames = ase.io.read(tmp_path / "dump.txt", ":", "lammps-dump-text", specorder=["Mg", "O"])
    is_held = atoms.positions[:, 0] <= 2
    expected = models.sevennet_calculator().get_forces(frames[-1].copy()) * ~is_held[:, None]
    assert len(frames) == 3 and is_held.any()
    np.testing.assert_allclose(frames[-1].get_forces(), expected, atol=1e-4)

    (tmp_path / "potential.in").write_text(f"pair_style eqlayers\npair_coeff * * {OURS} Cu NULL\n")
    assert "type 2, which has no element" in run(tmp_path, "lmp", "-in", "in.oxide", fast=True, ranks=2, status=None)


def test_options_are_read_in_either_form():
    for words in ("charge -1 head omat", "charge=-1 head=omat", "no_domain_decomposition head omat charge=-1"):
        assert read_options("mace/kk", words.split()) == {"charge": "-1", "head": "omat"}


@pytest.mark.parametrize(
    "style, words, message",
    [
        ("mace", "chrage=-1", "no option `chrage`. Its options are head, default_dtype, .*charge, spin"),
        ("mace", "total_charge=-1", "no option `total_charge`"),
        ("mace", "charge -1 2", "no option `2`"),
        ("mace", "charge = -1", "needs a value right after `charge`. Its options are"),
        ("mace", "charge= -1", "needs a value right after `charge`"),
        ("mace", "spin 2 charge", "needs a value right after `charge`"),
        ("e3gnn/parallel", "head omat", "no option `head`. Its options are modal"),
        ("nequip", "default_dtype=float64", "no option `default_dtype`"),
        ("eqlayers", "default_dtype int32", "float32 or float64, got int32"),
    ],
)
def test_any_other_word_is_refused(style, words, message):
    with pytest.raises(ValueError, match=message):
        read_options(style, words.split())


@pytest.mark.tools
def test_a_modality_that_the_model_lacks_is_refused(tmp_path):
    script = "units metal\nregion box block 0 9 0 9 0 9\ncreate_box 1 box\npair_style e3gnn modal omat\n"
    (tmp_path / "in").write_text(script + "pair_coeff * * 7net-0 Si\n")
    assert "7net-0 has no modal omat" in run(tmp_path, "lmp", "-in", "in", fast=True, status=1)


@pytest.mark.parametrize(
    "text, message",
    [
        ("pair_style lj/cut 2.5\npair_coeff * * 1 1", "needs `pair_style`"),
        ("label a\npair_style mace\npair_coeff * * m Si\njump SELF a", "outside any loop"),
        ('pair_style mace\npair_coeff * * m Si\nlabel a\nif "1" then "jump in.x a"', "jump SELF"),
        ("pair_style mace\npair_coeff * * m Si\nclear", "set its potential once"),
    ],
)
def test_without_the_pair_style_a_script_that_cannot_be_divided_is_refused(text, message, tmp_path):
    (tmp_path / "in.x").write_text(text)
    with pytest.raises(ValueError, match=message):
        split_script(tmp_path / "in.x")


@pytest.mark.parametrize(
    "line",
    [
        "fix mc all gcmc 1 10 0 1 11 300 -4.0 0.0",
        "  fix w all widom 1 10 1 11 300",
        "fix n all numdiff/virial 1 1e-4",
        "compute b all born/matrix numdiff 1e-3 v",
        "compute g a group/group b",
        "compute t a force/tally b",
        'if "1" then "run_style respa 2 2"',
        "neigh_modify delay 0 exclude group a all",
    ],
)
def test_the_fix_refuses_what_asks_the_pair_style(line):
    refuse_commands([f"# {line}", "fix gcmc all nve", "compute pair all pe"])
    with pytest.raises(ValueError, match="acts as a fix"):
        refuse_commands([line])
