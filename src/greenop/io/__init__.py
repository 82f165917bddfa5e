"""Readers for meshes and samples, and writers for results."""
