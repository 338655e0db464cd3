"""Runs on each rank, for `test_lammps.py`. LAMMPS's results are compared with the calculator's, through ASE."""

import sys

import ase.build
import numpy as np
from ase import Atoms, units
from ase.md.verlet import VelocityVerlet

BAR = 1 / 1.6021765e6  # in eV/Å³, as LAMMPS has it


def crystal(numbers, kind):
    """Long enough for each of two ranks to need only a part of the other's atoms."""
    atoms = ase.build.bulk("Cu", a=4.1, cubic=True).repeat((14, 1, 1))
    atoms.numbers = np.resize(numbers, len(atoms))
    atoms.set_cell(atoms.cell + [[0, 0, 0], [0.7, 0, 0], [-0.5, 0.4, 0]], scale_atoms=True)
    atoms.rattle(0.08, seed=1)
    atoms.wrap()
    if kind == "slab":  # in the first half of its box, so that one rank has no atoms
        atoms.pbc[0] = False
        atoms.positions[:, 0] += 5
        atoms.cell[0, 0] *= 2.5
    return atoms


def start(atoms, elements, unit="metal"):
    from lammps import lammps

    lmp, cell = lammps(cmdargs=["-screen", "none", "-log", "none"]), atoms.cell
    sizes = " ".join(f"0 {length}" for length in cell.diagonal())
    lmp.commands_string(
        f"""units {unit}
        boundary {"p" if atoms.pbc[0] else "f"} p p
        atom_modify map array
        processors * 1 1
        region box prism {sizes} {cell[1, 0]} {cell[2, 0]} {cell[2, 1]}
        create_box {len(elements)} box
        mass * 30"""
    )
    types = [elements.index(symbol) + 1 for symbol in atoms.symbols]
    lmp.create_atoms(len(atoms), range(1, len(atoms) + 1), types, atoms.positions.ravel().tolist())
    return lmp


def gathered(lmp, name):
    return np.array(lmp.gather_atoms(name, 1, 3)).reshape(-1, 3)


def assert_state_is_the_calculator_s(lmp, atoms, calculator):
    low, high, xy, yz, xz, *_ = lmp.extract_box()
    cell = np.diag(np.subtract(high, low)) + [[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]
    now = Atoms(atoms.numbers, gathered(lmp, "x"), cell=cell, pbc=atoms.pbc, calculator=calculator)
    forces, stress = now.get_forces(), now.get_stress()[[0, 1, 2, 5, 4, 3]]
    np.testing.assert_allclose(gathered(lmp, "f"), forces, atol=1e-8 * np.abs(forces).max())
    np.testing.assert_allclose(
        [lmp.get_thermo("pe"), lmp.extract_compute("total", 0, 0)], now.get_potential_energy(), rtol=1e-10
    )
    for name, factor in (("virial", -BAR), ("sums", BAR / now.get_volume())):
        found = factor * np.array(lmp.numpy.extract_compute(name, 0, 1))
        np.testing.assert_allclose(found, stress, atol=1e-7 * np.abs(stress).max())


def check_runs(calculator, numbers, kind):
    from eqlayers.lammps import attach

    atoms = crystal(numbers, kind)
    elements = sorted(set(atoms.symbols))
    lmp = start(atoms, elements)
    attach(lmp, calculator, elements)
    lmp.commands_string(
        """compute virial all pressure NULL virial
        compute energies all pe/atom
        compute total all reduce sum c_energies
        compute stresses all stress/atom NULL virial
        compute sums all reduce sum c_stresses[*]
        thermo_style custom step pe c_virial[*] c_total c_sums[*]
        neighbor 0.3 bin
        velocity all create 3000 1
        timestep 0.003
        fix move all nve"""
    )
    atoms.set_masses([30] * len(atoms))
    atoms.set_velocities(gathered(lmp, "v") / (1000 * units.fs))
    atoms.calc = calculator
    VelocityVerlet(atoms, 3 * units.fs).run(12)
    lmp.command("run 12")
    apart = atoms.cell.scaled_positions(gathered(lmp, "x") - atoms.positions)
    assert np.abs((apart - apart.round()) @ atoms.cell).max() < 1e-6  # the two differ in their constants
    assert_state_is_the_calculator_s(lmp, atoms, calculator)
    if kind == "bulk":
        lmp.commands_list(["unfix move", "fix move all npt temp 900 900 0.1 tri 0 0 0.3", "run 8"])
        assert abs(lmp.get_thermo("vol") / atoms.get_volume() - 1) > 1e-4
        assert_state_is_the_calculator_s(lmp, atoms, calculator)
    before = lmp.get_thermo("pe")
    lmp.commands_list(["unfix move", "minimize 0 0 4 12"])
    assert lmp.get_thermo("pe") < before
    assert_state_is_the_calculator_s(lmp, atoms, calculator)


def check_errors(calculator, numbers):
    import pytest

    from eqlayers.lammps import attach

    atoms = crystal(numbers, "bulk")
    elements = sorted(set(atoms.symbols))
    with pytest.raises(ValueError, match="units real"):
        attach(start(atoms, elements, "real"), calculator, elements)
    lmp = start(atoms, elements)
    for given, message in ((elements[:1], "2 atom types"), ([elements[0], "Xx"], "type 2 is 'Xx'")):
        with pytest.raises(ValueError, match=message):
            attach(lmp, calculator, given)
    lmp.command("fix frozen all setforce 0 0 0")
    with pytest.raises(Exception, match="fix frozen"):
        attach(lmp, calculator, elements)
    lmp.command("unfix frozen")
    attach(lmp, calculator, [elements[0], "NULL"])
    with pytest.raises(Exception, match="type 2, which has no element"):
        lmp.command("run 1")

    potential, calls = calculator.simulation().potentials[0], []
    evaluate = potential.evaluate

    def failing(*arguments):
        calls.append(None)
        if len(calls) > 3 and lmp.extract_setting("world_rank") == lmp.extract_setting("world_size") - 1:
            raise OSError("the model broke")
        return evaluate(*arguments)

    potential.evaluate = failing
    for command in ("run 50", "minimize 0 0 50 50"):
        lmp, calls[:] = start(atoms, elements), []
        attach(lmp, calculator, elements)
        with pytest.raises(Exception, match="the model broke"):
            lmp.commands_list(["fix move all nve", command])
        assert len(calls) == 4 and lmp.extract_global("ntimestep") <= 3


if __name__ == "__main__":
    import torch

    import eqlayers
    from tests.adapters import models

    torch.set_default_dtype(torch.float64)
    if sys.argv[1] == "nequip":
        model = models.make_nequip([29, 47], "float64", num_layers=2, num_features=4, l_max=1, avg_num_neighbors=9.0)
        calculator = eqlayers.accelerate(models.nequip_calculator(model, energy_units_to_eV=2.0))
    else:
        from eqlayers.molecules import load

        calculator = load(sys.argv[1], dtype=torch.float64).calculator()
    for kind in ("bulk", "slab"):
        check_runs(calculator, [29, 47, 29], kind)
    check_errors(calculator, [29, 47, 29])
    print("all agree")
