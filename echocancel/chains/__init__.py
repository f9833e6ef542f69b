"""Filters and stages wired together, one chain for each mode."""
