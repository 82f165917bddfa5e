{shape: box, resolution: 40, lower: [0, 0], upper: [0.2, 0.07]}
