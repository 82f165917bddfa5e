name: gauss2
