"""Rules, weights and the batched-matmul layer."""
