{name: fnn, hidden: null, activation: null}
