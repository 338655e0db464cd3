"""Kernels for GPUs, written in Triton from the forms that the CPU's kernels run."""
