"""What a run keeps on disk: its folder, the container of its checkpoints, and their migrations."""
