"""``Dropout`` and ``BatchNorm`` in training. ``tests/nn/layers.py`` has them in evaluation."""

import copy

import pytest
import torch
from e3nn import nn as e3nn_nn
from hypothesis import given
from torch import nn

from eqlayers import BatchNorm, Decomposition, Dropout, Space
from eqlayers.testing import assert_equivariant
from tests.reference import F64, LAYOUTS, close, randomized, spaces


@pytest.mark.parametrize("layout", LAYOUTS)
def test_dropout_takes_whole_channels_of_each_sample(layout):
    space = Space("5xT0+4xT1+3xS2", layout=layout)
    layer, x = Dropout(space, 0.25), space.randn(20, 50)
    y = layer(x)
    is_kept = space.dot(y, y) > 0
    close(y, space.scale(x, is_kept / 0.75), 1e-6)
    close(is_kept.float().mean((0, 1)), torch.full([12], 0.75), 0.04)
    assert len(is_kept.flatten(0, 1).unique(dim=0)) > 300
    assert layer.eval()(x) is x and not Dropout(space, 1)(x).any()


def test_dropout_is_equivariant_for_one_draw():
    for space in (Space("4xT0+4xT1e+2xT2"), Space("6xT1", group="SU2")):
        layer = Dropout(space)
        assert_equivariant(lambda x, layer=layer: torch.manual_seed(1) and layer(x), space, space)


@pytest.mark.long
def test_dropout_under_torchs_tools():
    layer, x = Dropout("50xT1"), torch.ones(4, 150)
    for y in (
        torch.compile(layer, fullgraph=True, backend="aot_eager")(x),
        torch.func.vmap(layer, randomness="different")(x),
        torch.export.export(layer, (x,)).module()(x),
    ):
        assert y.view(-1, 3).unique(dim=0).tolist() == [[0, 0, 0], [2, 2, 2]] and not torch.equal(y[0], y[1])


@pytest.mark.parametrize("momentum", [0.3, None])
@pytest.mark.parametrize("affine", [True, False])
def test_on_scalars_it_is_torchs_batch_norm(momentum, affine):
    theirs = randomized(nn.BatchNorm1d(5, 1e-3, momentum, affine, dtype=F64))
    ours = BatchNorm("2xT0+3x0e", 1e-3, momentum, affine, dtype=F64)
    ours.load_state_dict(dict(theirs.state_dict()))
    for training, samples in [(True, 7), (True, 2), (False, 1), (True, 4), (False, 3)]:
        x, results = (3 + torch.randn(samples, 5, dtype=F64)).requires_grad_(), []
        for layer in (ours, theirs):
            y = layer.train(training)(x)
            results.append(
                [y, *torch.autograd.grad(y.sin().sum(), [x, *layer.parameters()]), *layer.state_dict().values()]
            )
        close(*results, 1e-10)


def test_on_irreps_it_is_e3nn_s():
    irreps = "3x0e+2x0o+4x1o+2x2e"
    theirs, ours = randomized(e3nn_nn.BatchNorm(irreps).double()), BatchNorm(irreps, dtype=F64)
    ours.load_state_dict({"weight": theirs.weight, "bias": theirs.bias}, strict=False)
    x = 2 + torch.randn(4, 6, ours.space.dim, dtype=F64)
    close(ours(x), theirs(x))


@given(spaces)
def test_it_is_equivariant_in_training_and_after(space):
    layer = randomized(BatchNorm(space, dtype=F64))
    layer(1 + torch.randn(5, space.dim, dtype=F64))
    for training in (True, False):
        assert_equivariant(layer.train(training), space, space, trials=2, batch=3)


def test_a_trace_loses_its_mean_and_running_statistics_reach_the_true_ones():
    space = Space("2xT2")
    layer, x = BatchNorm(space, momentum=None), 3 * space.randn(1000, 2) + 5 * torch.eye(3).flatten().repeat(2)
    y = layer(x)
    assert Decomposition(space).to_spherical(y)["0e"].mean((0, 1)).abs().max() < 1e-5
    close(y.square().mean(), torch.tensor(1.0), 1e-4)
    layer.reset_running_stats()
    for pair in x[:400]:
        layer(pair)
    close([layer.running_mean, layer.running_var], [torch.full([2], 5 * 3**0.5), torch.full([2], 9.0)], 0.04)


@pytest.mark.long
def test_training_under_torchs_tools_and_at_zero():
    layer = randomized(BatchNorm("2xT0+2xT1+S2", dtype=F64))
    x, twin = layer.space.randn(6, dtype=F64).requires_grad_(), copy.deepcopy(layer)
    close(torch.compile(twin, fullgraph=True, backend="aot_eager")(x), layer(x))
    close(twin.state_dict(), layer.state_dict())
    close(torch.export.export(twin, (x,)).module()(x), layer(x))
    assert torch.autograd.gradgradcheck(layer, x, fast_mode=True)
    zero = torch.zeros_like(x, requires_grad=True)
    (first,) = torch.autograd.grad((layer(zero) * x).sum(), zero, create_graph=True)
    assert first.isfinite().all() and torch.autograd.grad(first.sum(), zero)[0].isfinite().all()
    with torch.autocast("cpu", torch.bfloat16):
        assert layer.float()(x.bfloat16()).dtype == torch.bfloat16 and layer.running_var.dtype == torch.float32


def test_an_empty_batch_changes_no_statistic_and_one_scalar_is_refused():
    layer = BatchNorm("T0+T1")
    assert layer(torch.ones(0, 4)).shape == (0, 4) and layer.running_var.tolist() == [1, 1]
    with pytest.raises(ValueError, match="more than one sample"):
        layer(torch.ones(1, 4))
    assert layer.num_batches_tracked == 0 and BatchNorm("T1")(torch.ones(3)).round().tolist() == [1, 1, 1]


def test_update_bn_gives_torchs_statistics():
    batches = [5 + 3 * torch.randn(64, 4) for _ in range(10)]
    ours, theirs = BatchNorm("4xT0"), nn.BatchNorm1d(4)
    for layer in (ours, theirs):
        layer(torch.randn(8, 4))
        torch.optim.swa_utils.update_bn(batches, nn.Sequential(layer).eval())
    close(ours.state_dict(), theirs.state_dict(), 1e-5)
    assert ours.running_mean.round().tolist() == [5] * 4 and ours.momentum == 0.1


@pytest.mark.parametrize("momentum", [1, 0.999, 0])
def test_a_large_old_statistic_costs_the_new_one_no_digits(momentum):
    ours, theirs = BatchNorm("2xT0", momentum=momentum), nn.BatchNorm1d(2, momentum=momentum)
    for x in (1e6 * torch.randn(500, 2), torch.randn(500, 2), torch.randn(500, 2)):
        ours(x), theirs(x)
        close(ours.state_dict(), theirs.state_dict(), 1e-4)


@pytest.mark.parametrize("way", ["argument", "attribute", "torch.func"])
def test_without_tracking_it_is_torchs_batch_norm(way):
    layers = [
        kind(space, track_running_stats=way != "argument") for kind, space in [(BatchNorm, "3xT0"), (nn.BatchNorm1d, 3)]
    ]
    for training in (True, False, True):
        x = 2 + torch.randn(6, 3)
        close(*([layer.train(training)(x), layer.state_dict()] for layer in layers), 1e-5)
        for layer in layers:
            if way == "torch.func":
                torch.func.replace_all_batch_norm_modules_(layer)
            layer.track_running_stats = False
    if way != "attribute":
        x = torch.randn(2, 6, 3)
        close(torch.func.vmap(layers[0])(x), torch.stack([layers[1](batch) for batch in x]), 1e-5)


def test_a_conversion_to_torchs_own_is_refused():
    model = nn.Sequential(BatchNorm("3xT1"))
    with pytest.raises(AttributeError, match="not equivariant .* sync=True"):
        nn.SyncBatchNorm.convert_sync_batchnorm(model)
    x = torch.randn(5, 9)
    close(BatchNorm("3xT1", sync=True)(x), model(x))  # in a single process


def test_a_unitary_group():
    space = Space("2xT0+T1+T2", group="SU2")
    assert_equivariant(randomized(BatchNorm(space, dtype=F64)), space, space)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Dropout("T1", 1.5), "from 0 to 1"),
        (lambda: Dropout("T1", True), "from 0 to 1"),
        (lambda: Dropout("T1").eval()(torch.ones(4)), "last axis of 3"),
        (lambda: BatchNorm("T1", momentum=2), "momentum"),
        (lambda: BatchNorm("T1", eps=-1), "eps"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
