defaults: [cube]
