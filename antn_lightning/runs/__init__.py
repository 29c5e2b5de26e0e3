"""What surrounds a run of the command line: its folder, its records, W&B, progress and signals."""
