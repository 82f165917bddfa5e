# @package _global_
# A small plate that trains in well under a minute.
defaults:
  - override /case: plate

mesh: {resolution: 10}
trainer: {max_steps: 600}
