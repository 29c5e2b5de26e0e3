"""What is settled before the first step: the first MPS, the sector and the reference energy."""
