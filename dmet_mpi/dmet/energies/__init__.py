"""How the solved clusters add up to an energy: one file for each functional."""
