"""Meshes, built-in shapes, distances and blocks of x points."""
