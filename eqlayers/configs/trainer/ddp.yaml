# Lightning's DistributedDataParallel: one process for each device of each node.
defaults:
  - default

devices: 2
