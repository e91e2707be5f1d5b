"""A lattice's Green's function, and what follows from it. docs/spectra.md has the method."""
