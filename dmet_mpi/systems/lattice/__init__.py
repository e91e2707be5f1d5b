"""Lattice models: any cell, with short-ranged density and Hund interactions."""
