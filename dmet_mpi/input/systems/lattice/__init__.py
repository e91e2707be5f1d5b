"""Lattices: from their keys to a model, and what that model asks of the other tables."""
