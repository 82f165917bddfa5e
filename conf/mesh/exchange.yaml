defaults: [square]
