{shape: bracket, resolution: 10}
