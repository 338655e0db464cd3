# @package _global_
# Energies, forces and stresses of a metal. Set data.dir to the folder that holds the files.
defaults:
  - override /target: potential
  - override /data: files

data:
  train: train.xyz
  test: test.xyz
  batch_size: 1
trainer:
  max_epochs: 10000
  max_minutes: 2
