# @package _global_
# The paper's settings for this case. At full length they need a GPU.
defaults:
  - override /case: heat
  - override /model: paper
  - override /optimizer: adam

model: {offset: false}
optimizer: {lr: 0.001, decay: false}
net: {hidden: [12, 12, 12]}
trainer: {max_epochs: 2000}
case: {n_train: 70, n_test: 30}
sampling:
  f: 10 * (z <= 0)
  g: grf
  length_scale: 20  # 1 in the mesh's units
  balance: false
