"""The back ends, which apply a table: in PyTorch, in C++ and in Triton. The files here are what their kernels share."""
