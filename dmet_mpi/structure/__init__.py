"""[geometry] and [thermo]: a functional's stationary point, its vibrations and its free energy."""
