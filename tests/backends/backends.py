"""Choosing the back end and the number of shares within one process."""

import contextlib
from unittest import mock

import pytest

from eqlayers.backends.cpu import library

KERNELS = library.available()[:-1]
each_kernel = pytest.mark.parametrize("backend", KERNELS)


@contextlib.contextmanager
def running_on(backend, threads=None):
    """Also counts the calls into C++."""
    with (
        mock.patch.object(library, "chosen", backend),
        mock.patch.object(library, "threads", lambda: threads or 1),
        mock.patch.object(library, "call", wraps=library.call) as call,
    ):
        yield call
