# @package _global_
# Poisson on the unit cube, where G and the eigenvalues are known.
case: {name: poisson3d}
pde: {kind: diffusion}
