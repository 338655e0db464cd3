defaults:
  - _self_
  - model: skeleton
  - target: U0
  - trainer: default
  - data: qm9
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0        # of the initial weights and the order of the batches
run_dir: null  # a new or empty folder; by default, runs/<date>_<time>
resume: null   # the folder of a run to continue, with that run's settings

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S}_sweep
    subdir: .
  job:
    name: eqlayers-train
    chdir: false
