"""Geometries: one reader for each format, and the checks against misreading them."""

from dmet_mpi.input.geometry.formats import read_geometry
from dmet_mpi.input.geometry.frame import Frame, parse_atoms

__all__ = ["Frame", "parse_atoms", "read_geometry"]
