# @package _global_
# Case 2a: reaction and diffusion, with a coefficient that vanishes at one point.
case: {name: plate}
pde:
  kind: diffusion
  a: (x - 0.5)^2 + (y - 0.5)^2 + (z - 0.1)^2
  r: -1
