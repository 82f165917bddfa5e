# @package _global_
# greenop train -m experiment=optuna case=plate: search for the lowest validation error. Needs the optuna extra.
defaults:
  - override /hydra/sweeper: optuna

report: false
model: {backbone: false}  # these are the networks' settings, and a backbone that fits leaves them idle
hydra:
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler: {seed: 0}
    params:
      optimizer.lr: tag(log, interval(0.003, 0.05))
      model.rank: choice(4, 8, 16)
