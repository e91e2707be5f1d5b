"""Everything that concerns ranks, threads and signals; the only importer of mpi4py."""
