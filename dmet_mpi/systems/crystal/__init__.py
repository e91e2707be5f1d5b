"""Periodic solids in a Gaussian basis, on a mesh of k-points."""
