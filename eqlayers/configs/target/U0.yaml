# Internal energy at 0 K
name: U0
column: InternalEnergy_0K_au
unit: meV
factor: 27211.386245988  # meV in a hartree (CODATA 2018)
readout: sum
