{shape: box, resolution: 32, lower: [-1, -1], upper: [1, 1]}
