{shape: ball, resolution: 10, dim: 3, radius: 1.0}
