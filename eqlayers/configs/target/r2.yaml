# Electronic spatial extent
name: r2
column: R2_bohr2
unit: bohr^2
factor: 1.0
readout: extent
