max_rank: 2   # of the tensor features, from 0 to 4
channels: 48  # of each rank
hidden: 64    # scalar features, and the width of the MLPs
layers: 3
cutoff: 3.5   # Å
radial: 16    # Bessel functions
name: cartesian
