{name: lbfgs, lr: null}
