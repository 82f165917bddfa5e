{shape: pipe, resolution: 6}
