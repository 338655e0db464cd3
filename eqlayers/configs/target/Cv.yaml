# Heat capacity at 298.15 K
name: Cv
column: Heatcapacity_Cv_cal_mol_K
unit: cal/(mol K)
factor: 1.0
readout: sum
