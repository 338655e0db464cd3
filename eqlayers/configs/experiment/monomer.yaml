# @package _global_
# Water's second hyperpolarizability, rank 4. Set data.dir to the folder that holds the file.
defaults:
  - override /target: tensor
  - override /data: files

data:
  train: monomer_gamma.xyz
  shuffle: false  # the published split: the last 200 frames are the test
  val_size: 8
  test_size: 200
target:
  key: gamma
  unit: a.u.
trainer:
  max_epochs: 100000
  max_minutes: 4.7
