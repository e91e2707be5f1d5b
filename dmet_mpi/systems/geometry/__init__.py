"""What follows from where the atoms are: bonds, periodic images and symmetry."""
