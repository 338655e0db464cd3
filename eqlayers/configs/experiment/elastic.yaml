# @package _global_
# Elastic tensors of crystals, rank 4. Set data.dir to the folder that holds the files.
defaults:
  - override /target: tensor
  - override /data: files

data:
  train: train.xyz
  test: test.xyz
  val_size: 80
  batch_size: 8
target:
  key: elastic
  unit: GPa
model:
  channels: 16
  hidden: 32
  radial: 3
  cutoff: 4.5
trainer:
  max_epochs: 100000
  max_minutes: 1.5
  weight_decay: 0.3
