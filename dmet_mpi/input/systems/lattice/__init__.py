"""Lattices: named ones, cells of one's own and Wannier90 files, and their starting order."""
