# @package _global_
# The paper's settings for this case. At full length they need a GPU.
defaults:
  - override /case: stokes
  - override /model: paper
  - override /optimizer: adam

model: {offset: false}
optimizer: {lr: 0.001, decay: false}
net: {hidden: [12, 24, 12]}
trainer: {max_epochs: 2000}
case: {n_train: 15, n_test: 5}
sampling:
  g: ["z == 1 and 0 < x < 1 and 0 < y < 1", 0, 0]
  length_scale: 0.1
  balance: false
