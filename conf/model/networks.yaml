# The BsNN kernels alone: no equation is searched for.
defaults: [structured, _self_]

backbone: false
