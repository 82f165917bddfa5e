{shape: box, resolution: 100, lower: [0], upper: [1]}
