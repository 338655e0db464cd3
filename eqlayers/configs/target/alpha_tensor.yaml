# Polarizability tensor, trained and scored on its sorted eigenvalues
name: alpha_tensor
column: Polarizability_eigenvalues_bohr3
unit: bohr^3
factor: 1.0
readout: polarizability
