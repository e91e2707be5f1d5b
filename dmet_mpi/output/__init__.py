"""All that a run writes: the folder, checkpoints, results, the log and plots."""
