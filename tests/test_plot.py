import io

import numpy as np
import pytest
import torch
from matplotlib import pyplot as plt

from eqlayers import Space, plot


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def test_the_scheme_shows_multiplicities_and_bridge_numbers():
    product, symmetric = plot.parentage_scheme("(1*2*2)o + [ij=ji]").axes
    assert [text.get_text() for text in product.texts[:3]] == ["⊗ 2", "⊗ 2", "⊗ 1"]
    assert [text.get_text() for text in product.texts[-6:]] == list("133321")
    assert [text.get_text() for text in symmetric.texts[-3:]] == ["1 of 1", "0 of 1", "1 of 1"]
    labels = plot.parentage_scheme(Space("T2", group="SU2")).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["0", "1/2", "1"]


def test_heat_maps():
    delta = np.eye(3).ravel()
    np.testing.assert_allclose(
        plot.projectors("T2").axes[0].images[0].get_array(), np.outer(delta, delta) / 3, atol=1e-6
    )
    np.testing.assert_allclose(plot.basis("T2", "T0").axes[0].images[0].get_array()[0], delta / 3**0.5, atol=1e-6)
    with pytest.raises(ValueError, match="indices="):
        plot.projectors("T6")
    with pytest.raises(ValueError, match="at most 2187"):
        plot.basis("T8", "T8", [0])


def test_norms():
    bars = plot.norms("T2", torch.eye(3).flatten()).axes[0].patches
    assert [bar.get_height() for bar in bars] == pytest.approx([3**0.5, 0, 0], abs=1e-9)


def test_a_subgroup_is_the_scheme_s_last_step():
    space = Space("[ij=ji] + regular + {Eg}", group="Oh")
    symmetric = plot.parentage_scheme(space).axes[0]
    assert [text.get_text() for text in symmetric.texts[:3]] == ["⊗ 1", "⊗ 1", "↓ m-3m"]
    assert [label.get_text() for label in symmetric.get_yticklabels()] == ["0", "1", "2", "A1g", "Eg", "T1g", "T2g"]
    assert [text.get_text() for text in symmetric.texts[-4:]] == ["1 of 1", "1 of 1", "0 of 1", "1 of 1"]
    assert plot.projectors(space.terms[0]).axes[2].get_title() == "T2g: 0→1→2→T2g"
    bars = plot.norms(Space("T1", group="C4v"), torch.tensor([3.0, 4, 2])).axes[0].patches
    assert [bar.get_height() for bar in bars] == pytest.approx([2, 5])
    assert plot.basis(Space("T1e", group="O2"), "T1").axes[0].images[0].get_array().round().tolist() == [
        [0, 1],
        [-1, 0],
    ]
