"""Self-consistent density matrix embedding under MPI."""
