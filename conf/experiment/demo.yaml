# @package _global_
# The chip package from ten solver runs.
defaults:
  - override /case: package

case: {n_train: 10, n_test: 5}
sampling: {refine: 1}
