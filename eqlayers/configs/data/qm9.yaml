# All 130,831 molecules. Smaller sizes take the first molecules of the same three splits.
train_size: 110000
val_size: 10000
test_size: 10831
split_seed: 0
batch_size: auto  # molecules in a step, over all processes: 96, or as near as they can share
num_workers: 0
cache_dir: null  # by default, eqlayers in $XDG_CACHE_HOME or ~/.cache
