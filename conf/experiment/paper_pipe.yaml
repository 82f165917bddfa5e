# @package _global_
# The paper's settings for this case. At full length they need a GPU.
defaults:
  - override /case: pipe
  - override /model: paper
  - override /optimizer: adam

model: {offset: false}
optimizer: {lr: 0.001, decay: false}
net: {hidden: [24, 24, 24]}
trainer: {max_epochs: 7000}
case: {n_train: 15, n_test: 5}
sampling:
  length_scale: 1.25  # 1 in the mesh's units
  balance: false
