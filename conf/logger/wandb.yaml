name: wandb
project: greenop
entity: null
group: null  # by default a sweep's folder name
tags: []
mode: auto  # online if you are logged in, else offline
