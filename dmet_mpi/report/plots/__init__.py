"""The pictures of an output folder."""
