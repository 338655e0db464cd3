"""What each table computes, in PyTorch: for any device and dtype, and the reference for the kernels."""
