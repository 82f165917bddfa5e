{shape: box, resolution: 15, lower: [0, 0, 0], upper: [1, 1, 0.3]}
