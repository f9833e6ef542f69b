"""Room mode: its chain, its subband filter and its own stages."""
