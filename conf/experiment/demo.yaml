# @package _global_
# The networks learn a chip's face from twenty power maps, and the default model is set beside them.
defaults:
  - override /case: die
  - override /model: networks

case: {n_train: 20, n_test: 5}
trainer: {max_steps: 400}
compare: true
