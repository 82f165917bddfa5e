# @package _global_
# A porous plate, whose solid and fluid each have a temperature and a source, and exchange heat.
defaults: [{override /mesh: square}]
case: {name: exchange}
pde: {kind: exchange, coefficients: {a1: 2, a2: 0.25, k: 30}}
