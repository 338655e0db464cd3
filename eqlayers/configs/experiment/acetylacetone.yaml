# @package _global_
# Forces of one molecule at 300 K. Set data.dir to the folder that holds the files.
defaults:
  - override /target: potential
  - override /data: files

data:
  train: train_300K.xyz
  test: test_MD_300K.xyz
trainer:
  max_epochs: 100000
  max_minutes: 29
