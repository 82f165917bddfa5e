# @package _global_
# Trains model=paper to the published error within ten minutes on two cores. See docs/results/paper.md.
defaults:
  - override /case: stokes
  - override /model: paper
  - override /quadrature: nodal

model: {offset: false}
optimizer: {lr: 0.02}
blocks: {size: 4}
trainer: {max_steps: 7000}
data: {validation: 0.2}  # the authors' forces are mostly noise, so the best step must be chosen with care
