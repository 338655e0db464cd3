"""``examples/turbulence.py``, on a file of the channel's form with a closure that is known."""

import re
import runpy
import sys

import numpy as np
import pytest
import torch

from examples import turbulence
from tests.reference import close


def write_flow(folder, rows=40):
    gradient, (k, epsilon) = torch.randn(rows, 3, 3) / 2, 1 + torch.rand(2, rows, 1)
    gradient -= gradient.diagonal(dim1=1, dim2=2).mean(1).view(-1, 1, 1) * torch.eye(3)
    strain, rotation = (gradient + gradient.mT) / 2, (gradient - gradient.mT) / 2
    anisotropy = 0.2 * (strain @ rotation - rotation @ strain) - 0.1 * strain
    stress = 2 * k * (anisotropy + torch.eye(3) / 3).flatten(1)
    table = torch.cat([k, epsilon, gradient.flatten(1) * epsilon / k, stress], dim=1)
    np.savetxt(folder / "channel.txt", table.numpy(), header="four\nlines\nof\ntext")
    return torch.cat([strain.flatten(1), rotation.flatten(1)], dim=1), anisotropy.flatten(1)


def test_it_reads_the_scaled_gradient_and_the_anisotropy(tmp_path):
    expected = write_flow(tmp_path)
    close(list(turbulence.read(tmp_path)), list(expected), 1e-5)
    write_flow(tmp_path, rows=3)
    with pytest.raises(ValueError, match="needs 5 or more rows of 20 numbers; it has 3 of 20"):
        turbulence.read(tmp_path)


@pytest.mark.long
def test_both_networks_learn(tmp_path, monkeypatch, capsys):
    _, anisotropy = write_flow(tmp_path, rows=100)
    monkeypatch.setattr(sys, "argv", ["turbulence.py", str(tmp_path), "--steps", "100"])
    runpy.run_path(turbulence.__file__, run_name="__main__")
    errors = [float(error) for error in re.findall(r"([\d.]+) over all", capsys.readouterr().out)]
    assert len(errors) == 2 and max(errors) < 0.4 * anisotropy.square().mean().sqrt()
