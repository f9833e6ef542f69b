"""The endless call that `soak.py` runs."""
