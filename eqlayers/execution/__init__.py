"""Applying the tables: in PyTorch, which defines each result, and in the C++ kernels."""
