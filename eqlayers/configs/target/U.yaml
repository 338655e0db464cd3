# Internal energy at 298.15 K
name: U
column: InternalEnergy_298K_au
unit: meV
factor: 27211.386245988  # meV in a hartree (CODATA 2018)
readout: sum
