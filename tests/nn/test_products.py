import pytest
import torch
from e3nn import o3
from hypothesis import given
from hypothesis import strategies as st

from eqlayers import CartesianHarmonics, Decomposition, MemoryLimitError, Space, TensorProduct
from eqlayers.testing import equivariance_error
from tests.reference import F64, LAYOUTS, assert_spans, close, elements, null_space

terms = st.lists(st.sampled_from(["T0", "T1", "T1e", "T2", "T3", "2e", "(1*2)o", "[ij=ji]"]), min_size=1, max_size=2)


def test_harmonics_have_the_closed_forms():
    r, eye = torch.randn(3, dtype=F64), torch.eye(3, dtype=F64)
    traces = torch.einsum("i,jk->ijk", r, eye)
    third = torch.einsum("i,j,k->ijk", r, r, r) - r @ r / 5 * (
        traces + traces.permute(1, 0, 2) + traces.permute(1, 2, 0)
    )
    expected = torch.cat([r.new_ones(1), r, (r.outer(r) - r @ r / 3 * eye).flatten(), third.flatten()])
    for rank, size in enumerate([1, 4, 13, 40]):
        close(CartesianHarmonics(rank, dtype=F64)(r), expected[:size])
    close(
        CartesianHarmonics(3, normalize=True, dtype=F64)(5 * r),
        CartesianHarmonics(3, dtype=F64)(r / r.norm()),
        1e-8,
    )


def test_harmonics_are_the_spherical_ones():
    r = torch.nn.functional.normalize(torch.randn(4, 3, dtype=F64))
    top = CartesianHarmonics(6, dtype=F64)(r)[:, -(3**6) :]
    parts = Decomposition("T6", dtype=F64).to_spherical(top)
    spherical = parts.pop("6e")[:, 0]
    assert all(part.abs().max() < 1e-14 for part in parts.values())
    close(spherical / spherical.norm(dim=1, keepdim=True), o3.spherical_harmonics(6, r, True, "norm"))


@pytest.mark.filterwarnings("ignore:.*always be zero")
@given(terms, terms, terms, st.sampled_from([1, 3]), st.sampled_from(LAYOUTS), st.sampled_from(["O3", "SO3"]))
def test_products_are_equivariant(a, b, out, b_channels, layout, group):
    spaces = [
        Space("+".join(f"{channels}x{term}" for term in [*chosen, "T0"]), layout=layout, group=group)
        for chosen, channels in ((a, 3), (b, b_channels), (out, 3))
    ]
    assert equivariance_error(TensorProduct(*spaces, dtype=F64), spaces[:2], spaces[2], trials=2) < 1e-12


@pytest.mark.parametrize(
    "a, b, out, group",
    [("T2", "T1", "T1+T0o", "O3"), ("T0+T1", "T1+T1", "T2", "SO3"), ("T1+1", "T2", "T2+3/2", "SU2")],
)
def test_the_weights_span_all_bilinear_maps(a, b, out, group):
    product = TensorProduct(Space(a, group=group), b, out, dtype=F64)
    spaces = product.a_space, product.b_space, product.out_space
    eyes = [torch.eye(space.dim, dtype=product.weight.dtype) for space in spaces]
    maps = [
        torch.func.functional_call(product, {"weight": unit[None]}, (eyes[0][:, None], eyes[1])).flatten(0, 1).T
        for unit in torch.eye(product.weight.numel(), dtype=product.weight.dtype)
    ]
    actions = [
        [s.transform(eye, g).T.contiguous() for s, eye in zip(spaces, eyes, strict=True)] for g in elements(group)
    ]
    assert_spans(maps, null_space((torch.kron(x, y), z) for x, y, z in actions))


def test_dot_cross_and_outer_products():
    u, v = torch.randn(2, 5, 2, 3, dtype=F64)
    cases = {
        "2xT0": (u * v).sum(-1) / 3**0.5,
        "2xT1e": torch.linalg.cross(u, v) / 2**0.5,
        "2xT2": u[..., None] * v[..., None, :],
    }
    for out, expected in cases.items():
        product = TensorProduct("2xT1", "2xT1", out, dtype=F64)
        torch.nn.init.ones_(product.weight)
        close(product(u.flatten(1), v.flatten(1)), expected.flatten(1))


def test_products_keep_unit_variance_on_average():
    product = TensorProduct("256xT1+256xT2", "T0+T1", "256xT1+256xT2")
    assert product(product.a_space.randn(400), product.b_space.randn(400)).var().item() == pytest.approx(1, abs=0.15)


def test_errors():
    with pytest.raises(ValueError, match="cross product of two vectors is T1e"):
        TensorProduct("T1", "T1", "T1")
    with pytest.warns(UserWarning, match="output's T1,"):
        TensorProduct("T1", "T1", "T0+T1")
    with pytest.raises(ValueError, match="same channels"):
        TensorProduct("2xT1", "3xT1", "2xT0")
    with pytest.raises(ValueError, match="not SU3"):
        TensorProduct(Space("T1", group="SU3"), "T1", "T2")
    with pytest.raises(ValueError, match="max_rank"):
        CartesianHarmonics(-1)
    for make in (lambda: TensorProduct("T7", "T7", "T8"), lambda: CartesianHarmonics(30)):
        with pytest.raises(MemoryLimitError):
            make()
