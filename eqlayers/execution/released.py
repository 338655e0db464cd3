"""Serves old files only: ``torch.save`` of a whole module names its classes by the paths that they had."""

import importlib
import sys

_MOVED = {
    "bilinear": "definitions.bilinear",
    "blocks": "definitions.blocks",
    "invariants": "definitions.invariants",
    "staged": "definitions.staged",
    "transform": "definitions.transform",
    "linear_kernel": "kernels.linear",
    "product_kernel": "kernels.product",
}


def keep_import_paths() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
