name: gauss1
