"""How the next low-level density follows from the correlated 1-RDM: one file for each way."""
