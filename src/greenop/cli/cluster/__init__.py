"""Ranks: who this process is among them, and starting them on one machine."""
