defaults: [default, _self_]

devices: auto  # as many as the launcher started on each node; else every GPU, or two processes without one
