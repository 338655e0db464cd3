import itertools
import subprocess
import sys

import pytest
import torch
from e3nn import o3

from eqlayers.groups import get_group
from tests.reference import F64, close


@pytest.mark.parametrize("a, b", [*itertools.product(range(5), repeat=2), (1, 20), (9, 6)])
def test_clebsch_gordan_tensors_are_e3nn_s(a, b):
    group = get_group("O3")
    for branch, c in enumerate(group.couple(a, b)):
        close(group.clebsch_gordan(a, b, branch), o3.wigner_3j(a, b, c, dtype=F64) * (2 * c + 1) ** 0.5, 1e-13)


@pytest.mark.parametrize("branch", [0, 1, 77, 160])
def test_the_highest_weights_stay_orthonormal(branch):
    matrix = get_group("O3").clebsch_gordan(100, 80, branch).flatten(0, 1)
    close(matrix.T @ matrix, torch.eye(matrix.shape[1], dtype=F64))


@pytest.mark.long
def test_e3nn_is_imported_for_irreps_only():
    script = """
import sys, eqlayers
layer = eqlayers.EquivariantLinear("T3", [(2, "1o")])
eqlayers.testing.assert_equivariant(layer, "T3", [(2, (1, -1))])
assert not {"e3nn", "torch._dynamo"} & set(sys.modules)
assert str(layer.out_space.irreps) == "2x1o"
"""
    subprocess.run([sys.executable, "-c", script], check=True)
