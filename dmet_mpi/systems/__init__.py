"""Lattices, molecules, crystals and arrays of integrals, behind one interface."""
