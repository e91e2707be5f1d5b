"""Coupled cluster with singles and doubles."""
