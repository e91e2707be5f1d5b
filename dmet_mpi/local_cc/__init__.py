"""The clusters of `dmet.theory`: local natural orbitals, coupled cluster, and the way to the limit.

docs/theory.md describes the method.
"""
