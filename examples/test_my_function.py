"""A test file of your own, for a function of several inputs. Run it with pytest."""

import pytest
import torch

from eqlayers.testing import assert_equivariant


def force_and_power(charge, velocity, electric, magnetic):
    """The Lorentz force on a charge, and the work that it does in unit time."""
    force = charge * (electric + torch.linalg.cross(velocity, magnetic))
    return force, (force * velocity).sum(-1, keepdim=True)


def test_it_is_equivariant():
    assert_equivariant(force_and_power, ["T0", "T1", "T1", "T1e"], ["T1", "T0"], dtype=torch.float64)


def test_the_magnetic_field_is_no_ordinary_vector():
    with pytest.raises(AssertionError, match="not equivariant"):
        assert_equivariant(force_and_power, ["T0", "T1", "T1", "T1"], ["T1", "T0"])
