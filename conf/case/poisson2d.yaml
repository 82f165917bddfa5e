# @package _global_
# The paper's case 0: Poisson on a square.
case: {name: poisson2d}
pde: {kind: diffusion}
