# @package _global_
# Trains model=paper to the published error within ten minutes on two cores. See docs/results/paper.md.
defaults:
  - override /case: poisson2d
  - override /model: paper
  - override /quadrature: nodal

model: {offset: false}
optimizer: {lr: 0.01}
blocks: {size: 16}
trainer: {max_steps: 16000}
sampling:
  f: c * 8 * pi^2 * sin(2*pi*x) * sin(2*pi*y)
  g: 0
  balance: false
