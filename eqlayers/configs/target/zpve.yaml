# Zero-point vibrational energy
name: zpve
column: ZPVE_au
unit: meV
factor: 27211.386245988  # meV in a hartree (CODATA 2018)
readout: sum
