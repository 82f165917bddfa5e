name: deeponet
basis: null
