"""The manual's examples that need other packages. Each gets the names that its page speaks of."""

import ase.build
import ase.io
import numpy as np
import pytest

import eqlayers
from tests.adapters import models
from tests.manual import ROOT, blocks
from tests.tools.commands import run

pytestmark = pytest.mark.tools
ATTACH = """
from tests.adapters import models
from tests.tools.lammps_checks import crystal, start

atoms, calculator = crystal([14, 8], "bulk"), models.sevennet_calculator()
lmp = start(atoms, ["Si", "O"])
{example}
lmp.command("run 0")
print(lmp.get_thermo("pe"), calculator.get_potential_energy(atoms))
"""


def example(page):
    (block,) = blocks("py", ROOT / "docs" / page)
    return block


def test_each_example_has_a_test_here():
    assert blocks("py") == [example(page) for page in ("accelerate.md", "crystals.md", "tools.md")]


def test_a_calculator():
    atoms, calculator = models.oxide(1), models.sevennet_calculator()
    exec(example("accelerate.md"), {"eqlayers": eqlayers, "atoms": atoms, "calculator": calculator})
    assert atoms.calc is not calculator
    np.testing.assert_allclose(atoms.get_forces(), calculator.get_forces(atoms), atol=1e-4)


def test_the_group_from_pymatgen():
    from pymatgen.io.ase import AseAtomsAdaptor

    names = {"structure": AseAtomsAdaptor.get_structure(ase.build.bulk("Si")), "point_group": eqlayers.point_group}
    exec(example("crystals.md"), names)
    assert names["group"] == "m-3m"


def test_a_lammps_script(tmp_path):
    atoms = ase.build.bulk("SiO", "rocksalt", a=4.6, cubic=True)
    ase.io.write(tmp_path / "oxide.data", atoms, "lammps-data", masses=True, specorder=["Si", "O"])
    (potential,) = blocks("text", ROOT / "docs/tools.md")
    (tmp_path / "in.oxide").write_text(f"units metal\nread_data oxide.data\n{potential}run 0\nprint $(pe) file pe\n")
    run(tmp_path, "lmp", "-in", "in.oxide", fast=True)
    expected = models.sevennet_calculator().get_potential_energy(atoms)
    assert float((tmp_path / "pe").read_text()) == pytest.approx(expected, rel=1e-5)


def test_lammps_from_python(tmp_path):
    printed = run(tmp_path, "python", "-c", ATTACH.format(example=example("tools.md")))
    found, expected = map(float, printed.splitlines()[-1].split())
    assert found == pytest.approx(expected, rel=1e-5)
