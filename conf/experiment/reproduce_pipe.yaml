# @package _global_
# Trains model=paper to the published error within ten minutes on two cores. See docs/results/paper.md.
defaults:
  - override /case: pipe
  - override /model: paper
  - override /quadrature: nodal

model: {offset: false}
optimizer: {lr: 0.03, mean_weight: 0.01}  # the authors' samples differ from their mean by only a seventh
blocks: {size: 32}
trainer: {max_steps: 8000}
data: {validation: 0.2}
