"""Geometries: one reader for each format."""
