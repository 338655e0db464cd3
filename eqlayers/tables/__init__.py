"""The mathematics: paths, path matrices, stage plans and couplings, as float64 tables on the CPU."""
