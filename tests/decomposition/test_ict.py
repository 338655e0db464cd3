import pytest
import torch
from e3nn import o3
from hypothesis import given

from eqlayers import Decomposition, MemoryLimitError, Space
from tests.reference import F64, close, elements, path_matrices, power, spaces


@pytest.mark.parametrize("rank", range(7))
def test_projectors_meet_the_definition(rank):
    ict = Decomposition(f"T{rank}", dtype=F64)
    actions = [power(g, rank) for g in elements("O3", 3)]
    probe = torch.randn(3**rank, 4, dtype=F64)
    total, images = 0, []
    for path, projector in zip(ict.paths, ict.projectors(), strict=True):
        dim = 2 * path.weights[-1] + 1
        for action in actions:  # 1: equivariant
            close(projector @ (action @ probe), action @ (projector @ probe))
        total = total + projector
        left, values, _ = torch.linalg.svd(projector @ torch.randn(3**rank, dim + 3, dtype=F64), full_matrices=False)
        assert (values > 1e-9).sum() == dim  # 3: its rank
        image = left[:, :dim]
        close(image @ image.T, projector, 1e-10)
        # 4: irreducible, since only multiples of the identity commute with the group on its image
        small = [(image.T @ action @ image).contiguous() for action in actions]
        eye = torch.eye(dim, dtype=F64)
        constraint = torch.cat([torch.kron(m, m) - torch.kron(eye, eye) for m in small])
        assert (torch.linalg.svdvals(constraint) < 1e-8).sum() == 1
        images.append(image)
    identity = torch.eye(3**rank, dtype=F64)
    close(total, identity)  # 2: complete
    close(torch.cat(images, 1).T @ torch.cat(images, 1), identity, 1e-10)  # 5, and orthogonality


def test_rank_two_is_trace_antisymmetric_and_symmetric_traceless():
    x = torch.randn(3, 3, dtype=F64)
    trace = x.trace() / 3 * torch.eye(3, dtype=F64)
    ict = Decomposition("T2", dtype=F64)
    for irrep, part in {"0e": trace, "1e": (x - x.T) / 2, "2e": (x + x.T) / 2 - trace}.items():
        close(ict.project(x.flatten(), irrep), part.flatten())


@pytest.mark.parametrize(
    "spec, factors",
    [(f"T{n}", [1] * n) for n in range(8)] + [("(2*2*2)o", [2, 2, 2]), ("(3*0*4*2)e", [3, 0, 4, 2])],
)
def test_the_staged_transform_equals_the_plain_path_matrices(spec, factors):
    ict, plain = Decomposition(spec, dtype=F64), path_matrices(factors)
    assert [path.weights for path in ict.paths] == sorted(plain, key=lambda weights: weights[::-1])
    x = ict.space.randn(3, dtype=F64)
    parts = ict.to_spherical(x)
    for path in ict.paths:
        close(ict.path_matrix(path), plain[path.weights])
        close(parts[path.irrep][:, path.index], x @ plain[path.weights])


@pytest.mark.parametrize("batch", [(), (2,)])
def test_round_trip_at_rank_twelve(batch):
    ict = Decomposition("T12", dtype=F64)
    x = ict.space.randn(*batch, dtype=F64)
    parts = ict.to_spherical(x)
    close(ict.from_spherical(parts), x)
    path = ict.paths[40_000]
    close(parts[path.irrep][..., path.index, :], x @ ict.path_matrix(path))


@given(spaces)
def test_any_space(space):
    ict = Decomposition(space, dtype=F64)
    x = space.randn(2, 2, dtype=F64)
    parts = ict.to_spherical(x)
    assert {name: part.shape[-2] for name, part in parts.items()} == space.multiplicities
    close(ict.from_spherical(parts), x)
    close(sum(ict.project(x, name) for name in parts), x)
    for path in ict.paths[:: len(ict.paths) // 4 + 1]:
        matrix = ict.path_matrix(path)
        close(parts[path.irrep][..., path.index, :], x @ matrix)
        close(ict.project(x, path), x @ matrix @ matrix.T)


def test_copies_are_ordered_by_term_then_path_then_channel():
    paths = [path for path in Decomposition("T1+2xT3").paths if path.irrep == "1o"]
    expected = [(0, (0, 1), 0)] + [(1, (0, 1, l, 1), channel) for l in range(3) for channel in range(2)]
    assert [(path.term, path.weights, path.channel) for path in paths] == expected


@given(spaces)
def test_e3nn_layout(space):
    ict, x = Decomposition(space, dtype=F64), space.randn(3, dtype=F64)
    flat = ict.to_e3nn(x)
    close(ict.from_e3nn(flat), x)
    g = elements(space.group)[0]
    close(ict.to_e3nn(space.transform(x, g)), flat @ space.irreps.D_from_matrix(g).T, 1e-4)  # e3nn's precision


def test_spherical_spaces_are_in_the_e3nn_layout_already():
    irreps = o3.Irreps("2x1o+3x0e+1x1o")
    x = irreps.randn(4, -1)
    assert Space(irreps).irreps == irreps
    assert torch.equal(Decomposition(irreps).to_e3nn(x), x)


def test_errors():
    ict = Decomposition("T2")
    with pytest.raises(ValueError, match="no irrep '1o'; it holds 0e, 1e, 2e"):
        ict.project(torch.zeros(9), "1o")
    with pytest.raises(ValueError, match="not a path of T2"):
        ict.projector(Decomposition("T4").paths[0])
    with pytest.raises(ValueError, match=r"expected shape \(1, 5\)"):
        ict.from_spherical({"2e": torch.zeros(5, 1)})
    with pytest.raises(ValueError, match="last axis of 9"):
        ict.from_e3nn(torch.zeros(8))
    with pytest.raises(IndexError):
        ict.paths[3]
    with pytest.raises(MemoryLimitError, match="projector of T11 would take 116.9 GiB"):
        Decomposition("T11").projectors()


@pytest.mark.parametrize("layout", ["channels_first", "channels_last"])
@pytest.mark.parametrize("batch", [0, 1, 3])
def test_the_plan_for_huge_terms_gives_the_same_parts(layout, batch, monkeypatch):
    space = Space("2xT5+3x[ijklm=jiklm]", layout=layout)
    usual, x = Decomposition(space, dtype=F64), space.randn(batch, dtype=F64)
    monkeypatch.setattr("eqlayers.backends.pytorch.basis.HUGE", 3**5)
    ict = Decomposition(space, dtype=F64)
    close(ict.to_spherical(x), usual.to_spherical(x))
    close(ict.from_spherical(ict.to_spherical(x)), x)
