"""The CPU kernels: the C++, the tables that it runs on, and their derivatives."""
