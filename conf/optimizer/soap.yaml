{name: soap, lr: null, weight_decay: null, decay: null, mean_weight: null}
