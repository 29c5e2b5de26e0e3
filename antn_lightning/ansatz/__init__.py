"""The paper's ANTN. `antn.py` is its amplitude, and all below that sees the sites in the order in
which they are sampled."""
