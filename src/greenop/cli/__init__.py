"""The `greenop` command."""
