"""Applying a table: ``definitions/`` in PyTorch, ``kernels/`` in C++, and here the choice between them."""

from . import released

released.keep_import_paths()
