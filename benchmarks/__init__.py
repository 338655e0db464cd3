"""Benchmarks. Run each from the project's folder, on an idle machine: ``python -m benchmarks.linear``."""

import importlib.util

if importlib.util.find_spec("mace"):
    importlib.import_module("mace")  # before e3nn 0.4, which it makes importable
