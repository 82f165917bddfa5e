"""The backbone: a second-order operator whose coefficients are learned from the samples."""
