name: pi_deeponet
basis: null
physics: null
