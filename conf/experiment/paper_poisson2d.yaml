# @package _global_
# The paper's settings for this case. At full length they need a GPU.
defaults:
  - override /case: poisson2d
  - override /model: paper
  - override /optimizer: adam

model: {offset: false}
optimizer: {lr: 0.001, decay: false}
net: {hidden: [12, 12, 12]}
trainer: {max_epochs: 1000}
sampling:
  f: c * 8 * pi^2 * sin(2*pi*x) * sin(2*pi*y)
  g: 0
  balance: false
