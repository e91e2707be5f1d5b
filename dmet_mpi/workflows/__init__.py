"""Several calculations that make one result. A workflow is `expand` and `combine`."""
