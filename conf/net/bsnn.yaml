{name: bsnn, hidden: null, activation: null}
