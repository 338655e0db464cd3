"""The GPU kernels, whose Triton source is generated from a form."""
