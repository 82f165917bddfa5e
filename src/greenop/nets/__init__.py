"""The networks: BsNN, FNN and rational."""
