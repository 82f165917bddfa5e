{name: lbfgs, lr: null, mean_weight: null}
