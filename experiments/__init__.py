"""Studies, benchmarks and worked examples. Run each from the checkout: python -m experiments.NAME."""
