# Energies (eV), forces (eV/Å) and, where a frame has them, stresses (eV/Å³, in ASE's sign)
kind: potential
# null finds the usual names; none leaves the quantity out
energy_key: null
forces_key: null
stress_key: null
# Of the mean length of each error; the energy's is per atom
energy_weight: 5.0
forces_weight: 1.0
stress_weight: 5.0
