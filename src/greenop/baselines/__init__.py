"""The methods that the Green's-function models are compared with."""
