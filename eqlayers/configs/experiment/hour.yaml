# @package _global_
# U0 within an hour, with start-up and testing. The schedule follows the clock.
model:
  channels: 64
  hidden: 96
  layers: 4
  cutoff: 4.5
  radial: 16
data:
  batch_size: 64
trainer:
  max_epochs: 1000
  max_minutes: 57
  lr: 0.0025
  weight_decay: 0.003
  huber: 1.0
  momentum: 0.9
  beta2: 0.99
  refresh: 40
