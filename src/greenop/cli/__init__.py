"""The command line, and the only code that knows Hydra."""
