# Isotropic polarizability
name: alpha
column: Polarizability_bohr3
unit: bohr^3
factor: 1.0
readout: sum
