max_epochs: 2
max_steps: null    # ends the run sooner; the schedule shrinks with it
max_minutes: null  # the same by the clock, which makes the result depend on the machine
lr: 0.0055
cooldown: 0.97  # the last share of the run, over which the learning rate falls to zero
huber: 2.0      # errors under this many times the batch's mean count as squares; 0 trains on the MAE
weight_decay: 0.0
momentum: 0.95
nesterov: true
beta2: 0.95
refresh: 20  # steps between renewals of SOAP's eigenbases
gradient_clip: 1.0
checkpoint_every: 500  # steps; there is also a checkpoint after an epoch, at most every five seconds
progress_bar: true
accelerator: auto
devices: 1
num_nodes: 1
