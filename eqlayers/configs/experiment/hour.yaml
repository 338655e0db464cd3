# @package _global_
# U0 in under an hour on two cores.
model:
  cutoff: 5.0
trainer:
  max_epochs: 16
  checkpoint_every: 1000
