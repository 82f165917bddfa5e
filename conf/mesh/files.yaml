defaults: [file]
