# @package _global_
# Your own structures: extended XYZ, or anything else that eqlayers-predict reads.
# A setting of auto is chosen from the training frames, and printed.
defaults:
  - override /model: manybody
  - override /target: potential

data:
  dir: .          # the folder that the three names are relative to
  train: ???      # a file, a glob, or a list of them
  val: null       # without it, val_size frames of the training file
  test: null      # without it, test_size frames of the training file
  val_size: null  # by default 5%, and at most 1,000
  test_size: 0
  shuffle: true   # false holds out the last frames: validation, then test
  split_seed: 0
  batch_size: auto  # frames in a step, over all processes
  num_workers: 0
  weights: true   # honour config_weight and its kin
model:
  max_rank: 3
  sent_rank: auto
  channels: auto
  degree: auto
  edge_hidden: auto
  smooth: auto
  layers: 2
  cutoff: 5.0
  radial: 4
trainer:
  max_epochs: 100
  lr: 0.007
  weight_decay: auto
  refresh: 8
  huber: 0.0
