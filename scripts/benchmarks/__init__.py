"""The tables that `benchmark.py` measures, and the peers."""
