"""How a step fits into the Trainer: its options, its ranks, low memory and requests to stop."""
