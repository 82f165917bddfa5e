# @package _global_
# An aluminium angle bracket, clamped to a wall, under tractions and body forces. SI units.
case: {name: bracket}
data: {dirichlet: back}
pde: {kind: elasticity, young: 70.0e+9, poisson: 0.33}
sampling:
  f: 1e7 * grf  # N/m³
  g: 0
  flux: 5e4 * grf  # Pa
  length_scale: [0.2, 1]
  balance: false
