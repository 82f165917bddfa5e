{name: rational, hidden: null, activation: null}
