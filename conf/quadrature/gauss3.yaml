name: gauss3
