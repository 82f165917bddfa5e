{shape: box, resolution: 10, lower: [0, 0, 0], upper: [1, 1, 1]}
