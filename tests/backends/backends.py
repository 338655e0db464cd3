"""Choosing the back end and the number of shares within one process."""

import contextlib
import math
from unittest import mock

import pytest
import torch

from eqlayers.backends.cpu import library
from eqlayers.backends.cpu.product import ProductKernel

KERNELS = library.available()[:-1]
COMPILES_KERNELS = hasattr(torch.compiler, "is_exporting")  # torch 2.6 gets standard operators
each_kernel = pytest.mark.parametrize("backend", KERNELS)


@contextlib.contextmanager
def running_on(backend, threads=None, lanes=None):
    """Also counts the calls into C++.

    ``lanes`` forces what a product's lanes hold. Unless that is "items", a convolution keeps its own kernel, which a
    test's small graph would otherwise leave.
    """
    prefers_tiles = ProductKernel.prefers_tiles if lanes is None else lambda *_: lanes == "items"
    with (
        mock.patch.object(ProductKernel, "prefers_tiles", prefers_tiles),
        mock.patch("eqlayers.ops.product._MARGIN", 0 if lanes == "items" else math.inf),
        mock.patch.object(library, "chosen", backend),
        mock.patch.object(library, "threads", lambda: threads or 1),
        mock.patch.object(library, "call", wraps=library.call) as call,
    ):
        yield call
