"""Tables against functions that are known in closed form."""

from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from eqlayers import Convolution, Space
from eqlayers.simulation import kept as keeping
from eqlayers.simulation import radial as tables
from eqlayers.simulation import splines
from eqlayers.simulation.bonds import Tabulated
from eqlayers.simulation.kept import Kept
from eqlayers.simulation.neighbours import Edges
from eqlayers.simulation.radial import Filters, Radial
from tests.backends.backends import each_kernel, running_on
from tests.reference import F64


class Waves(Radial):
    """They have a kink at a length that depends on the pair, and the number has a pole at zero."""

    cutoff, by_pair = 5.0, True

    def __init__(self, conv):
        self.kernels, self.matrices = [conv._product.kernels.factored], [torch.randn(4, conv.weight_numel, dtype=F64)]

    def breaks(self, source, target):
        return [2.0 + source]

    def reach(self, source, target):
        return 5.0 - 0.5 * target

    def functions(self, lengths, source, target):
        r = lengths.unsqueeze(1)
        waves = (r * torch.arange(1, 5) + target.unsqueeze(1)).sin()
        return [waves * (1 + (r - 2 - source.unsqueeze(1)).relu().square()), (1 + source.unsqueeze(1)) / r]


@each_kernel
@settings(max_examples=8)
@given(st.sampled_from([torch.float32, F64]), st.sampled_from([3, 32, 40]), st.sampled_from([0, 5, 400]), st.booleans())
def test_a_tabulated_convolution_and_its_first_derivatives(backend, dtype, channels, count, has_close_pair):
    conv = Convolution(
        Space(f"{channels}x0e+{channels}x1o", layout="channels_last"), "0e+1o+2e", "0e+1o", True
    ).double()
    radial, kind, ends = Waves(conv), torch.tensor([0, 1, 1, 0, 1]), torch.randint(5, (2, count))
    lengths = 0.5 + 4.5 * torch.rand(count, dtype=F64)
    lengths[:1] = 0.3 if has_close_pair else 0.5
    lengths = lengths.to(dtype).double()
    with running_on(backend, 2):
        filters = Filters(lambda _: radial, dtype, Kept())
        filters.expect_many_calls()
        bonds = filters.bonds(Edges(*ends, torch.zeros(count, 3), lengths), (0, 1), kind)
        kept = lengths < 5 - 0.5 * kind[ends[1]]
        x, y = (torch.randn(shape, dtype=dtype, requires_grad=True) for shape in [(5, 4 * channels), (kept.sum(), 9)])
        summed = bonds.weights.convolve(0, x, y, len(x))
        g = torch.randn_like(summed)
        results = (
            summed,
            *bonds.sums,
            *torch.autograd.grad((summed * g).sum() + bonds.sums[0].sum(), [x, y, bonds.lengths]),
        )
    with running_on("torch"):
        r, ends = lengths[kept].requires_grad_(), ends[:, kept]
        features, numbers = radial.functions(r, *kind[ends])
        summed = conv(x.double(), y.double(), features @ radial.matrices[0], ends)
        sums = numbers.new_zeros(5, 1).index_add(0, ends[1], numbers)
        expected = summed, sums, *torch.autograd.grad((summed * g).sum() + sums.sum(), [x, y, r])
    for actual, exact in zip(results, expected, strict=True):
        assert (actual - exact).norm() <= (1e-9 if dtype == F64 else 3e-5) * exact.norm()


@pytest.mark.parametrize("function", [lambda r: (r - 2).abs(), lambda r: (r - 2).relu() ** 2, lambda r: (r - 2).sqrt()])
def test_a_kink_or_a_nan_gets_no_table(function):
    assert splines.fit(lambda r: [function(r).unsqueeze(1)], 0.5, 5.0, 6, 1e-5) is None


class Slopes(Waves):
    def breaks(self, source, target):
        return []

    def reach(self, source, target):
        return self.cutoff

    def functions(self, lengths, source, target):
        return [(lengths * (1 + source + 0.5 * target)).unsqueeze(1).expand(-1, 4)]


@pytest.fixture
def is_tabulated():
    """Of a call with so many edges among these types."""
    radial = Slopes(Convolution("4x0e", "0e", "4x0e"))
    filters = Filters(lambda _: radial, F64, Kept())

    def call(types, count):
        ends, lengths = torch.randint(len(types), (2, count)), 1 + torch.rand(count, dtype=F64)
        bonds = filters.bonds(Edges(*ends, torch.zeros(count, 3), lengths), types, torch.arange(len(types)))
        return isinstance(bonds.weights, Tabulated)

    call.filters = filters
    return call


@each_kernel
def test_a_table_is_made_when_the_network_has_cost_as_much(backend, is_tabulated):
    quarter = tables.PRICE // 4 - tables._EDGES_OF_A_CALL
    with running_on(backend):
        assert [is_tabulated((0,), quarter) for _ in range(5)] == [False] * 3 + [True] * 2
        assert [is_tabulated((0, 1), quarter) for _ in range(12)] == [False] * 11 + [True]  # three pairs are new
        assert is_tabulated((1,), 1) and is_tabulated((2, 3), 4 * tables.PRICE)


@each_kernel
def test_screening_makes_no_table_and_remembers_few_pairs(backend, is_tabulated):
    generator = torch.Generator().manual_seed(0)
    with running_on(backend):
        for _ in range(300):
            assert not is_tabulated(tuple(torch.randperm(80, generator=generator)[:4].sort().values.tolist()), 400)
    assert len(is_tabulated.filters._paid) <= 400 and is_tabulated.filters.nbytes == 0


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(1, 30)), max_size=30))
def test_what_was_used_longest_ago_is_dropped(uses):
    kept, sizes = Kept(), {}
    with mock.patch.object(keeping, "MOST_BYTES", 50):
        for key, size in uses:
            if key in sizes:
                assert len(kept.get(key)[0]) == sizes[key]
                sizes[key] = sizes.pop(key)
            else:
                values = torch.zeros(sizes.setdefault(key, size), dtype=torch.uint8)
                kept.add(key, [values, values[:1], None])
            while sum(sizes.values()) > 50:
                del sizes[next(iter(sizes))]
            assert {key for key in range(7) if key in kept} == sizes.keys() and kept.nbytes == sum(sizes.values())
