"""The search for the mean field and the spin that a lattice has by default."""
