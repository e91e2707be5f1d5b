"""Hamiltonians and their mean fields, behind one interface. Only molecules import PySCF."""
