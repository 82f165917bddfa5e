"""From samples to an equation: the search, the posterior, and ridge regression on what is left."""
