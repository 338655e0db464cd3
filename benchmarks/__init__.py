"""Benchmarks. Run each from the project's folder, on an idle machine: ``python -m benchmarks.linear``."""
