"""The simulated line and the procedures that `g168.py` runs."""
