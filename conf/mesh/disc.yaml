{shape: ball, resolution: 32, dim: 2, radius: 1.0}
