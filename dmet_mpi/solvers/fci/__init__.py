"""Full configuration interaction."""
