"""Basis sets, their cores and their auxiliary sets, element by element."""
