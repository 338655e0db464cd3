# @package _global_
# The Zundel cation's hyperpolarizability, rank 3. Set data.dir to the folder that holds the file.
defaults:
  - override /target: tensor
  - override /data: files

data:
  train: zundel.xyz
  val_size: 50
  test_size: 150
target:
  key: beta
  unit: a.u.
trainer:
  max_epochs: 100000
  max_minutes: 1
