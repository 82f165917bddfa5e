# @package _global_
# Case 3: a lid-driven cavity with body forces.
case: {name: stokes}
pde: {kind: stokes, a: 0.01}
sampling:
  g:  # the lid's rim stays at rest, so that no fluid leaks through the walls
    - grf * (z == 1 and 0 < x < 1 and 0 < y < 1)
    - grf * (z == 1 and 0 < x < 1 and 0 < y < 1)
    - 0
