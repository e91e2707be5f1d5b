"""Geometries: one reader for each format, and the checks against misreading them."""

from dmet_mpi.input.formats.geometry.detection import read_geometry
from dmet_mpi.input.formats.geometry.frame import Frame, parse_atoms

__all__ = ["Frame", "parse_atoms", "read_geometry"]
