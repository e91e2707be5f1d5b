"""The density fitting of a crystal, on a mesh of k-points."""
