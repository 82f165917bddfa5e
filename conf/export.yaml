defaults: [command, _self_]

operator: null
at: null  # [[x,y,z],...]: export u at these probes only
mesh: {path: null, merge: null}
device: cpu
out: null
