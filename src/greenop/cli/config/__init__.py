"""The only code that knows Hydra: from a command line to a configuration, once or as a sweep."""
