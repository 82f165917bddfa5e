defaults: [command, _self_]

operator: null
f: null
g: null
flux: null
inputs: null
mesh: {path: null, merge: null}
tolerance: null
device: cpu
out: null
