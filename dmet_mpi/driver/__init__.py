"""From a checked input to its result: a calculation or a scan, with its resources and warnings."""
