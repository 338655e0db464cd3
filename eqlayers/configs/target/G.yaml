# Free energy at 298.15 K
name: G
column: GibbsFreeEnergy_298K_au
unit: meV
factor: 27211.386245988  # meV in a hartree (CODATA 2018)
readout: sum
