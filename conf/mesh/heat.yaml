{shape: heat_sink, resolution: 10}
