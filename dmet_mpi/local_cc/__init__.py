"""Local coupled cluster, the method of `dmet.theory`: pairs, clusters, and the way to their limit.

Start reading at `method.py`. docs/theory.md describes the method.
"""
