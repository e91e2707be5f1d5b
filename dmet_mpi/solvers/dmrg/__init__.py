"""The density matrix renormalisation group, through block2."""
