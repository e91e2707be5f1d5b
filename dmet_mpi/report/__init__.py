"""What people and other programs read: the log, the results, the plots and the exported files."""
