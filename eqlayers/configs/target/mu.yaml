# Dipole moment
name: mu
column: Dipole_debye
unit: D
factor: 1.0
readout: dipole
