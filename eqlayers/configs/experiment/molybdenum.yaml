# @package _global_
# Energies, forces and stresses of a metal. Set data.dir to the folder that holds the files.
defaults:
  - override /target: potential
  - override /data: files

data:
  train: train.xyz
  test: test.xyz
trainer:
  max_epochs: 100000
  max_minutes: 4
