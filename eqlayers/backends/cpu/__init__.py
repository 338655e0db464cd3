"""The CPU kernels: the C++, and the tables that it runs on."""
