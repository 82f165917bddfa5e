name: pinn
samples: null
