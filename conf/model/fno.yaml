name: fno
grid: null
modes: null
channels: null
layers: null
batch: null
