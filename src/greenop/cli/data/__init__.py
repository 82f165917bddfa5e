"""From a configuration to the samples and operators that it names."""
