# Keys of Lightning's Trainer. Add others with a plus: +trainer.gradient_clip_val=1.
accelerator: auto
devices: 1
num_nodes: 1
precision: 32-true
max_steps: null
max_epochs: null
max_time: null
