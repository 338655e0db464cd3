import math

import pytest
import torch

from eqlayers import Space, SymmetricPower
from eqlayers.testing import equivariance_error
from tests.reference import F64, LAYOUTS, close


def count_by_characters(irreps, outputs, degree):
    """Maps from the symmetric powers, by Newton's recursion for their characters and Weyl's integral over O(3)."""
    angle = (torch.arange(400, dtype=F64) + 0.5) * math.pi / 400

    def character(terms, sign, power=1):
        return sum(
            sign ** (power * odd) * ((l + 0.5) * power * angle).sin() / (power * angle / 2).sin() for l, odd in terms
        )

    total = 0
    for sign in (1, -1):
        powers = [torch.ones_like(angle)]
        for n in range(1, degree + 1):
            powers.append(sum(character(irreps, sign, k) * powers[n - k] for k in range(1, n + 1)) / n)
        total += (sum(powers[1:]) * character(outputs, sign) * (1 - angle.cos())).mean() / 2
    return round(float(total))


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize(
    "space, out, irreps, outputs",
    [
        ("0e+1o+2e+3o", "0e+1o", [(0, 0), (1, 1), (2, 0), (3, 1)], [(0, 0), (1, 1)]),
        ("T1+T2", "[ij=ji]", [(1, 1), (0, 0), (1, 0), (2, 0)], [(0, 0), (2, 0)]),
        ("T1+T1+T0o", "T1+T0o", [(1, 1), (1, 1), (0, 1)], [(1, 1), (0, 1)]),
    ],
)
def test_the_weights_are_as_many_as_characters_say_and_independent(space, out, irreps, outputs, degree):
    power = SymmetricPower(space, out, degree, dtype=F64)
    count = count_by_characters(irreps, outputs, degree)
    assert power.weight.shape == (1, count)
    assert equivariance_error(power, space, out, trials=2) < 1e-12
    each = SymmetricPower(space, out, degree, kinds=count, dtype=F64)
    each.weight.data = torch.eye(count, dtype=F64).unsqueeze(1)
    x = power.in_space.randn(2 * count, dtype=F64).expand(count, -1, -1)
    values = each(x, torch.arange(count).unsqueeze(1).expand(-1, 2 * count))
    assert torch.linalg.matrix_rank(values.flatten(1)) == count


def test_the_powers_of_a_vector_have_their_closed_form():
    power, v = SymmetricPower("2xT1", "2xT0", 4, dtype=F64), torch.randn(5, 2, 3, dtype=F64)
    squared = v.square().sum(-1)
    close(power(v.flatten(1)), power.weight[:, 0] * squared / 3**0.5 + power.weight[:, 1] * squared**2 / 5**0.5)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("spec, group", [("3xT0+3xT2", "SO3"), ("3x1/2+3x1", "SU2")])
def test_each_kind_has_its_own_weights(spec, group, layout):
    space = Space(spec, group=group, layout=layout)
    power, single = SymmetricPower(space, space, 3, 4, dtype=F64), SymmetricPower(space, space, 3, dtype=F64)
    x, kind = space.randn(2, 3, dtype=F64), torch.tensor([[0, 3, 3], [1, 0, 3]])
    single.load_state_dict({"weight": power.weight[3]})
    close(power(x, kind)[kind == 3], single(x[kind == 3]))
    assert equivariance_error(single, space, space, trials=2) < 1e-12


def test_errors():
    for message, arguments in [
        ("degree is a whole number", ("T1", "T0", 0)),
        ("no equivariant polynomial", ("T1", "T1e", 3)),
        ("same channels", ("2xT1", "3xT0", 2)),
        ("monomials", ("T4", "T0", 4)),
        ("kinds is the number", ("T1", "T0", 2, 0)),
        ("not SU3", (Space("T1", group="SU3"), "T1", 2)),
    ]:
        with pytest.raises(ValueError, match=message):
            SymmetricPower(*arguments)
