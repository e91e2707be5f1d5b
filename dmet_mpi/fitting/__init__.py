"""Fits of a projector to fragment blocks. Arrays in, records out: no PySCF, MPI or files."""
