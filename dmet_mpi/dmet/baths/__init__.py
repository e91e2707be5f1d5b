"""The embedding basis of a fragment: one file for each kind of bath."""
