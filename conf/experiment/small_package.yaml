# @package _global_
# The chip package from ten solver runs.
defaults:
  - override /case: package

mesh: {resolution: 8}
case: {n_train: 10, n_test: 5}
