"""The self-consistent loop, its state, and the updates of the low-level density."""
