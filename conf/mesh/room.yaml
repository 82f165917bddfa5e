{shape: room, resolution: 42}
