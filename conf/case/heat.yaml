# @package _global_
# Case 1: conduction in a finned block on a heated base.
case: {name: heat}
pde: {kind: diffusion}
