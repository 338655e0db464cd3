"""``symmetrize`` and Voigt's notation."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from eqlayers import EquivariantLinear, Space
from tests.reference import F64, LAYOUTS, close

ELASTIC = "[ijkl=jikl=klij]"
CONVENTIONS, ORDERS = ["stress", "strain", "mandel"], ["voigt", "vasp", "abaqus"]


def test_under_o3_the_mean_is_voigt_s_average():
    space, matrix = Space(ELASTIC), torch.randn(6, 6, dtype=F64)
    matrix = matrix + matrix.T
    normal, between, shear = matrix[:3, :3].trace(), matrix[:3, :3].triu(1).sum(), matrix[3:, 3:].trace()
    bulk, rigidity = (normal + 2 * between) / 9, (normal - between + 3 * shear) / 15
    mean = space.to_voigt(space.symmetrize(space.from_voigt(matrix, "stress")), "stress")
    expected = rigidity * torch.diag(torch.tensor([2.0, 2, 2, 1, 1, 1], dtype=F64))
    expected[:3, :3] += bulk - 2 * rigidity / 3
    close(mean, expected)


def test_the_index_symmetry_is_part_of_the_mean():
    x = torch.randn(20, 81, dtype=F64)
    ranks = [torch.linalg.matrix_rank(Space(spec, group="m-3m").symmetrize(x)) for spec in ("T4", ELASTIC)]
    assert ranks == [4, 3]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("spec", ["2xT0 + T1 + 3xT3 + regular + {E}", "T7 + T0o", "T7e"])
def test_the_mean_is_that_over_the_elements(spec, layout):
    space = Space(spec, group="Td", layout=layout)
    x = space.randn(2, 1, dtype=F64)
    close(space.symmetrize(x), space.transform(x, space.elements(dtype=F64)).mean(1, keepdim=True))
    assert space.symmetrize(x.float()[:0]).dtype == torch.float32 and space.symmetrize(x.to("meta")).shape == x.shape


def test_what_has_no_invariant_has_the_mean_zero_and_a_gradient():
    for spec, group in (("T3", "Oh"), ("T7", "O3"), ("T2", "U2")):
        x = Space(spec, group=group).randn(2).requires_grad_()
        mean = Space(spec, group=group).symmetrize(x)
        assert not mean.any() and not torch.autograd.grad(mean.sum().real, x)[0].any()


def test_each_order_and_convention():
    space, x = Space("[ij=ji]"), torch.tensor([11.0, 12, 13, 12, 22, 23, 13, 23, 33])
    for order, shears in zip(ORDERS, ([23, 13, 12], [12, 23, 13], [12, 13, 23]), strict=True):
        for convention, factor in zip(CONVENTIONS, (1, 2, 2**0.5), strict=True):
            expected = torch.tensor([11.0, 22, 33, *(factor * shear for shear in shears)])
            close(space.to_voigt(x, convention, order=order), expected, 1e-6)
    plane = Space("T2", group="O2")
    assert plane.to_voigt(torch.tensor([11, 12, 12, 22]), "strain", order="vasp").tolist() == [11, 22, 24]


@pytest.mark.parametrize("group", ["O3", "D4_2d"])
@pytest.mark.parametrize("order", ORDERS)
def test_contractions_become_matrix_products(group, order):
    pair, fourth, third, converse = (Space(s, group=group) for s in ("[ij=ji]", ELASTIC, "[ijk=ikj]", "[ijk=jik]"))
    n = round(pair.dim**0.5)
    x = pair.randn(dtype=F64)
    for tensor, inputs, outputs in (("stress", "strain", "stress"), ("strain", "stress", "strain"), ("mandel",) * 3):
        c, d, v = fourth.randn(dtype=F64), third.randn(dtype=F64), pair.to_voigt(x, inputs, order=order)
        close(fourth.to_voigt(c, tensor, order=order) @ v, pair.to_voigt(c.view(n * n, -1) @ x, outputs, order=order))
        close(third.to_voigt(d, tensor, order=order) @ v, d.view(n, -1) @ x)
        close(
            converse.to_voigt(d.view(n, -1).T.flatten(), tensor, order=order).T, third.to_voigt(d, tensor, order=order)
        )


@given(
    st.sampled_from(["[ij=ji]", "S2", "[ijk=ikj]e", "[ijk=jki=jik]", "S4", ELASTIC, "[ijkl=jikl=ijlk]"]),
    st.sampled_from(["O3", "3m", "SO2"]),
    st.tuples(st.integers(1, 3), st.sampled_from(LAYOUTS), st.lists(st.integers(0, 3), max_size=2)),
    st.tuples(st.sampled_from(CONVENTIONS), st.sampled_from(ORDERS)),
)
def test_from_voigt_undoes_to_voigt(body, group, sizes, form):
    (channels, layout, batch), (convention, order) = sizes, form
    space = Space(f"{channels}x{body}", group=group, layout=layout)
    x = space.randn(*batch, dtype=F64)
    v = space.to_voigt(x, convention, order=order)
    close(space.from_voigt(v, convention, order=order), x)
    if channels > 1:
        first = space.split(x)[0].select(-1 if layout == "channels_last" else len(batch), 0).flatten(len(batch))
        close(v.select(len(batch), 0), Space(body, group=group).to_voigt(first, convention, order=order))


def test_a_missing_entry_stays_in_its_place():
    space, v = Space("T2"), torch.tensor([1, 2, 3, np.nan, 5, 6])
    assert space.to_voigt(space.from_voigt(v, "stress"), "stress").isnan().tolist() == v.isnan().tolist()


def test_what_has_no_voigt_form_is_refused():
    for spec, group in (("T1", "O3"), ("T5", "O3"), ("[ij=-ji]", "O3"), ("[ijkl=klij]", "O3"), ("(1*1)e", "O3")):
        with pytest.raises(ValueError, match="has no Voigt form"):
            Space(spec, group=group).from_voigt(torch.zeros(6), "stress")
    space = Space("T2")
    for call, reason in (
        (lambda: Space("T2", group="O4").from_voigt(torch.zeros(6), "stress"), "has no Voigt form"),
        (lambda: space.to_voigt(torch.arange(9.0), "stress"), "these tensors of T2 are not"),
        (lambda: space.to_voigt(torch.zeros(9), "voigt"), "unknown Voigt convention 'voigt'"),
        (lambda: space.to_voigt(torch.zeros(9), "stress", order="lammps"), "unknown order 'lammps'"),
        (lambda: space.from_voigt(torch.zeros(2, 9), "stress"), r"ends in \(6,\), got \(2, 9\)"),
        (lambda: Space("T2 + T2").to_voigt(torch.zeros(18), "stress"), "has several"),
    ):
        with pytest.raises(ValueError, match=reason):
            call()
    with pytest.raises(TypeError, match=r"torch\.Tensor, got ndarray"):
        space.from_voigt(np.zeros(6), "stress")


@pytest.mark.parametrize(
    "spec, group, shape",
    [("T2", "O3", (6,)), (ELASTIC, "Oh", (6, 6)), ("T4", "O3", (36,)), ("T3", "3m", (3, 6)), ("T1+2xS2", "O2", (8,))],
)
def test_a_layer_points_a_voigt_input_to_from_voigt(spec, group, shape):
    layer = EquivariantLinear(Space(spec, group=group), spec)
    with pytest.raises(ValueError, match="from_voigt"):
        layer(torch.zeros(5, *shape))
    with pytest.raises(ValueError, match=r"\(5, 7\)\. Features are flat"):
        layer(torch.zeros(5, 7))
