# @package _global_
# The networks learn a small part from twenty solver runs, and the default model is set beside them.
defaults:
  - override /case: package
  - override /model: networks

mesh: {resolution: 8}
case: {n_train: 20, n_test: 5}
trainer: {max_steps: 300}
compare: true
