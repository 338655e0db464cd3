# HOMO-LUMO gap
name: gap
column: HOMO_LUMO_gap_au
unit: meV
factor: 27211.386245988  # meV in a hartree (CODATA 2018)
readout: pool
