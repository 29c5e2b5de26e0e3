"""From random numbers to configurations and their weights."""
