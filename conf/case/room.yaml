# @package _global_
# Sound of 100 Hz (k = 1.83/m) in a hall with rigid walls, but for the rear one, which absorbs.
case: {name: room}
data: {dirichlet: none}
pde:
  kind: diffusion
  r: -1.83^2 * (1 + 0.05j)
  robin: {rear: -1.83j}
sampling:
  f: grf * exp(1j * pi * c)
  length_scale: [0.05, 0.15]
  balance: false
