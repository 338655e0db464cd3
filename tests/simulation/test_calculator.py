import ase.build
from ase.calculators.calculator import Calculator
from hypothesis import given
from hypothesis import strategies as st

from eqlayers.simulation.calculator import FastCalculator

CHANGES = [
    lambda atoms: atoms.rattle(1e-9),
    lambda atoms: atoms.translate(1e-17),
    lambda atoms: atoms.set_cell(1.01 * atoms.cell),
    lambda atoms: atoms.set_pbc([True, False, True]),
    lambda atoms: atoms.set_atomic_numbers([8] * len(atoms)),
    lambda atoms: atoms.set_initial_charges([1] * len(atoms)),
    lambda atoms: atoms.set_initial_magnetic_moments([1] * len(atoms)),
    lambda atoms: atoms.append("H"),
]


class Idle(FastCalculator):
    def simulation(self, like=None):
        return None


@given(st.lists(st.sampled_from(CHANGES), max_size=3))
def test_it_reports_the_changes_that_ase_does(changes):
    calculator, atoms = Idle(), ase.build.bulk("Cu", cubic=True)
    calculator.atoms = atoms.copy()
    for change in changes:
        change(atoms)
    assert calculator.check_state(atoms) == Calculator.check_state(calculator, atoms)
