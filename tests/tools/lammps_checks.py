"""Runs on each rank, for `test_lammps.py`. LAMMPS's results are compared with the calculator's, through ASE."""

import sys
from unittest import mock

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


def start(atoms, elements, unit="metal", is_fix=False):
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
    if is_fix:
        lmp.commands_list(["pair_style zero 3", "pair_coeff * *"])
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
    each, own = lmp.numpy.extract_compute("energies", 1, 1), lmp.extract_setting("nlocal")
    if own:
        expected = now.get_potential_energies()[lmp.numpy.extract_atom("id")[:own] - 1]
        np.testing.assert_allclose(each[:own], expected, rtol=1e-8, atol=1e-8)
    for name, factor in (("virial", -BAR), ("sums", BAR / now.get_volume())):
        found = factor * np.array(lmp.numpy.extract_compute(name, 0, 1))
        np.testing.assert_allclose(found, stress, atol=1e-7 * np.abs(stress).max())


def check_runs(calculator, numbers, kind, is_fix):
    from eqlayers.lammps import attach

    atoms = crystal(numbers, kind)
    elements = sorted(set(atoms.symbols))
    lmp = start(atoms, elements, is_fix=is_fix)
    attach(lmp, calculator, elements)
    lmp.commands_string(
        """compute virial all pressure NULL virial
        compute energies all pe/atom
        compute total all reduce sum c_energies
        compute stresses all stress/atom NULL virial
        compute sums all reduce sum c_stresses[*]
        thermo_style custom step pe epair f_eqlayers c_virial[*] c_total c_sums[*]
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
    assert lmp.get_thermo("epair") == (0 if is_fix else lmp.get_thermo("pe"))
    np.testing.assert_allclose(lmp.extract_fix("eqlayers", 0, 0), lmp.get_thermo("pe"))
    if kind == "bulk":
        lmp.commands_list(["unfix move", "fix move all npt temp 900 900 0.1 tri 0 0 0.3", "run 8"])
        assert abs(lmp.get_thermo("vol") / atoms.get_volume() - 1) > 1e-4
        assert_state_is_the_calculator_s(lmp, atoms, calculator)
    before = lmp.get_thermo("pe")
    lmp.commands_list(["unfix move", "minimize 0 0 4 12"])
    assert lmp.get_thermo("pe") < before
    assert_state_is_the_calculator_s(lmp, atoms, calculator)
    other = ["pair_style zero 3", "pair_coeff * *"]  # the model is added to it
    lmp.commands_list([*other, "run 0"] if kind == "bulk" else ["run 0"])
    assert_state_is_the_calculator_s(lmp, atoms, calculator)
    lmp.commands_list(["thermo_style custom step pe", "unfix eqlayers", "run 0"])
    assert lmp.get_thermo("pe") == 0 and not gathered(lmp, "f").any()


def check_errors(calculator, numbers, is_fix):
    import pytest

    from eqlayers.lammps import attach

    atoms = crystal(numbers, "bulk")
    elements = sorted(set(atoms.symbols))
    with pytest.raises(ValueError, match="units si"):
        attach(start(atoms, elements, "si"), calculator, elements)
    lmp = start(atoms, elements, is_fix=is_fix)
    for given, message in ((elements[:1], "2 atom types"), ([elements[0], "Xx"], "type 2 is 'Xx'")):
        with pytest.raises(ValueError, match=message):
            attach(lmp, calculator, given)
    if is_fix:
        lmp.command("fix frozen all setforce 0 0 0")
        with pytest.raises(Exception, match="fix frozen"):
            attach(lmp, calculator, elements)
        lmp.command("unfix frozen")
    attach(lmp, calculator, elements)
    attach(lmp, calculator, [elements[0], "NULL"])
    if is_fix:
        with pytest.raises(ValueError, match="widom"):
            lmp.command("fix w all widom 1 10 1 11 300")
        (other := start(atoms, elements, is_fix=True)).command("run_style respa 2 2")
        with pytest.raises(Exception, match="respa"):
            attach(other, calculator, elements)
    else:
        lmp.command("fix w all widom 1 10 1 11 300")
        with pytest.raises(Exception, match="widom"):
            lmp.command("pair_style zero 3")
        lmp.command("unfix w")
    with pytest.raises(Exception, match="type 2, which has no element"):
        lmp.command("run 1")

    potential, calls = calculator.simulation().potentials[0], []
    evaluate = potential.evaluate

    def failing(numbers, edges, ghosts):
        """On the last rank alone, while the others wait for its features."""
        calls.append(None)
        if len(calls) <= 3 or lmp.extract_setting("world_rank") < lmp.extract_setting("world_size") - 1:
            return evaluate(numbers, edges, ghosts)
        if message == "NaN":
            outcome = evaluate(numbers, edges, ghosts)
            return outcome._replace(pulls=outcome.pulls * np.nan)
        raise OSError(message)

    for command, message in (
        ("run 50", "the model broke"),
        ("minimize 0 0 50 50", "the model broke"),
        ("run 9", "NaN"),
    ):
        lmp, calls[:] = start(atoms, elements, is_fix=is_fix), []
        attach(lmp, calculator, elements)
        with mock.patch.object(potential, "evaluate", failing), pytest.raises(RuntimeError, match=message):
            lmp.commands_list(["fix move all nve", command])
        assert len(calls) == 4 and lmp.extract_global("ntimestep") <= 3


if __name__ == "__main__":
    import torch

    import eqlayers
    from tests.adapters import models

    torch.set_default_dtype(torch.float64)
    if sys.argv[1] == "nequip":
        model = models.make_nequip([29, 47], "float64", num_layers=3, num_features=4, l_max=1, avg_num_neighbors=9.0)
        calculator = eqlayers.accelerate(models.nequip_calculator(model, energy_units_to_eV=2.0))
    else:
        from eqlayers.molecules import load

        calculator = load(sys.argv[1], dtype=torch.float64).calculator()
    for is_fix in (False, True):
        for kind in ("bulk", "slab"):
            check_runs(calculator, [29, 47, 29], kind, is_fix)
        check_errors(calculator, [29, 47, 29], is_fix)
    print("all agree")
