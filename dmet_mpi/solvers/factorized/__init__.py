"""MP2, CCSD and (T) from three-index factors, with neither lambda equations nor RDMs."""
