"""The output folder: checkpoints and results."""
