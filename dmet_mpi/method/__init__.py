"""What the two methods, `dmet` and `local_cc`, have in common, and what a run asks of either."""
