"""Two-electron integrals: exact, density fitted and periodic, and those of one cluster."""
