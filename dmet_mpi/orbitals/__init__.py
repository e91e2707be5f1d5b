"""Orthonormal local orbitals (Lowdin, meta-Lowdin, IAO), and the frozen core."""
