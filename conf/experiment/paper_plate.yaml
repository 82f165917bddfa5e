# @package _global_
# The paper's settings for this case. At full length they need a GPU.
defaults:
  - override /case: plate
  - override /model: paper
  - override /optimizer: adam

model: {offset: false}
optimizer: {lr: 0.001, decay: false}
net: {hidden: [12, 12, 12]}
trainer: {max_epochs: 2000}
case: {n_train: 75, n_test: 25}
sampling: {length_scale: 1, balance: false}
