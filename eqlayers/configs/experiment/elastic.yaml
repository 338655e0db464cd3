# @package _global_
# Elastic tensors of crystals, rank 4. Set data.dir to the folder that holds the files.
defaults:
  - override /target: tensor
  - override /data: files

data:
  train: train.xyz
  test: test.xyz
  val_size: 80
target:
  key: elastic
  unit: GPa
trainer:
  max_epochs: 100000
  max_minutes: 1.5
