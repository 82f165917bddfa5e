# @package _global_
# A chip package under a cold plate, heated in its die alone. Metres, watts and kelvin.
case: {name: package}
data: {dirichlet: none}
pde:
  kind: diffusion
  a: {substrate: 15, die: 130, mould: 0.9, lid: 390}
  robin: {top: 15000, bottom: 400, sides: 15}
  ambient: 300
sampling:
  f: {die: 6e8 * exp(0.8 * grf)}  # about 50 W in all
  length_scale: [0.1, 0.3]
  balance: false
