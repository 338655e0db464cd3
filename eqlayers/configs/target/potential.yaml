# Energies (eV), forces (eV/Å) and, where a frame has them, stresses (eV/Å³, in ASE's sign)
kind: potential
# null finds the usual names; none leaves the quantity out
energy_key: null
forces_key: null
stress_key: null
# Of the mean length of each error; the energy's is per atom
energy_weight: auto
forces_weight: 1.0
stress_weight: 5.0
# Of the file's labels
energy_unit: eV     # meV, hartree, Ry, kcal/mol or kJ/mol
forces_unit: null   # by default the energy's, per Å. Or such as eV/A or hartree/bohr
stress_unit: eV/A3  # GPa, kbar or bar. A virial has the energy's unit
forces_sign: 1      # -1 for gradients
stress_sign: 1      # -1 for VASP's
voigt_order: voigt  # xx yy zz yz xz xy. Or vasp: xx yy zz xy yz zx. Or abaqus, as LAMMPS: xx yy zz xy xz yz
check: true         # stop if energies, forces and stresses disagree
core: true          # ZBL's repulsion, at distances shorter than the data's
