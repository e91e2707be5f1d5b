"""Molecules in a Gaussian basis, through PySCF's integrals."""
