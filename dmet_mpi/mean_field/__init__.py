"""Hartree-Fock: its starts, its iterations and its occupations."""
