# @package _global_
# A heated steel arm, clamped and cooled at one end. One source in W/m³ goes in. The rise in temperature in K and two
# displacements in m come out.
case: {name: warp}
data: {dirichlet: xmin}
sampling:
  f: 3e5 * grf
  length_scale: [0.08, 0.4]
