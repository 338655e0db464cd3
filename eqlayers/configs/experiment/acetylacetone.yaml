# @package _global_
# Forces of one molecule at 300 K. Set data.dir to the folder that holds the files.
defaults:
  - override /target: potential
  - override /data: files

data:
  train: train_300K.xyz
  test: test_MD_300K.xyz
  batch_size: 10
target:
  energy_weight: 1.0
model:
  max_rank: 3
  degree: 3
  edge_hidden: 32
  radial: 4
  smooth: true
trainer:
  max_epochs: 100000
  max_minutes: 29
  beta2: 0.95
  refresh: 4
