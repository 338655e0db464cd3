"""Tables against functions that are known in closed form."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from eqlayers import Convolution, Space
from eqlayers.simulation import splines
from eqlayers.simulation.neighbours import Edges
from eqlayers.simulation.radial import Filters, Radial
from tests.execution.backends import each_kernel, running_on
from tests.reference import F64


class Waves(Radial):
    """They have a kink at a length that depends on the pair, and the number has a pole at zero."""

    cutoff, by_pair = 5.0, True

    def __init__(self, conv):
        self.kernels, self.matrices = [conv._kernels.factored], [torch.randn(4, conv.weight_numel, dtype=F64)]

    def breaks(self, source, target):
        return [2.0 + source, 5.0 - 0.5 * target]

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
        bonds = Filters(radial, dtype).bonds(Edges(*ends, torch.zeros(count, 3), lengths), (0, 1), kind)
        kept = lengths < 5 - 0.5 * kind[ends[1]]
        x, y = (torch.randn(shape, dtype=dtype, requires_grad=True) for shape in [(5, 4 * channels), (kept.sum(), 9)])
        summed = bonds.convolve(0, x, y, len(x))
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
