import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from ase import Atoms
from ase.neighborlist import neighbor_list
from hypothesis import given
from hypothesis import strategies as st

from eqlayers.simulation import neighbours
from eqlayers.simulation.neighbours import Neighbours


def in_order(target, source, vectors):
    rows = np.column_stack([target, source, vectors])
    return rows[np.lexsort(rows.round(6).T[::-1])]


def assert_as_ase_finds(found, atoms):
    edges = found.edges(atoms.positions, atoms.cell[atoms.pbc])
    expected = in_order(*neighbor_list("ijD", atoms, found.cutoff))
    np.testing.assert_allclose(in_order(edges.target, edges.source, edges.vectors), expected, atol=1e-9)


def random_atoms(random, count, pbc):
    cell = 3 * np.eye(3) + random.uniform(-0.7, 0.7, (3, 3))
    cell[0] += random.integers(-2, 3) * cell[1]
    return Atoms(f"H{count}", random.uniform(-4, 6, (count, 3)), cell=cell, pbc=pbc)


@given(st.integers(0, 999), st.integers(1, 9), st.tuples(*[st.booleans()] * 3), st.sampled_from([0.03, 0.1, 0.3]))
def test_a_kept_list_misses_nothing_as_the_atoms_and_the_cell_move(seed, count, pbc, step):
    random, found = np.random.default_rng(seed), Neighbours(3.5)
    atoms = random_atoms(random, count, pbc)
    for _ in range(6):
        assert_as_ase_finds(found, atoms)
        atoms.set_cell(
            atoms.cell @ (np.eye(3) * (1 - step / 4) + random.normal(0, step / 10, (3, 3))), scale_atoms=True
        )
        atoms.positions += random.normal(0, step, (count, 3))


def test_small_moves_need_no_search():
    atoms, found = random_atoms(np.random.default_rng(0), 8, True), Neighbours(3.5)
    with mock.patch.object(neighbours, "find_pairs", wraps=neighbours.find_pairs) as search:
        for seed in range(5):
            atoms.rattle(0.01, seed)
            atoms.set_cell(0.998 * atoms.cell, scale_atoms=True)
            atoms.translate([1, 2, 3])
            assert_as_ase_finds(found, atoms)
    assert search.call_count == 1


@pytest.mark.parametrize("pbc", [True, False, (False, True, True)])
def test_without_vesin(pbc, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "vesin", None)
    monkeypatch.setattr(neighbours, "_searcher", neighbours._searcher.__wrapped__)
    assert_as_ase_finds(Neighbours(3.5), random_atoms(np.random.default_rng(1), 8, pbc))
    assert "pip install vesin" in caplog.text


@pytest.mark.long
def test_the_core_imports_neither_ase_nor_vesin():
    script = "import sys, eqlayers; assert not {'ase', 'vesin'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", script], check=True)
