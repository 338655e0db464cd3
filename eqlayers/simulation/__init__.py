"""A potential with fixed weights, as a simulation runs it: neighbour lists, radial tables and folded layers."""
