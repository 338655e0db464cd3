# Energy of the highest occupied orbital
name: homo
column: HOMO_au
unit: meV
factor: 27211.386245988  # meV in a hartree (CODATA 2018)
readout: pool
