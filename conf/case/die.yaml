# @package _global_
# The active face of a chip on a copper spreader: a power map in W/m², and the rise in temperature in K.
# The heat spreads through layers that the mesh does not have, so no equation on the face describes it.
case: {name: die}
data: {dirichlet: none}
sampling:
  f: 5e5 * (1 + 0.8 * grf)
  length_scale: [0.08, 0.4]
