"""Expressions, random fields and finite-element reference solutions."""
