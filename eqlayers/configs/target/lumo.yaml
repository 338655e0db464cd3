# Energy of the lowest unoccupied orbital
name: lumo
column: LUMO_au
unit: meV
factor: 27211.386245988  # meV in a hartree (CODATA 2018)
readout: pool
