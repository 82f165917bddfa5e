# @package _global_
# Case 2b: reaction and diffusion, with a coefficient that jumps along the pipe's axis.
case: {name: pipe}
pde:
  kind: diffusion
  a: where(x < 0.08, 0.01, 0.02)
  r: -1
