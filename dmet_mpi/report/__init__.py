"""What a person reads: the log and the plots."""
