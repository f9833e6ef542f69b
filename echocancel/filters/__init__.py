"""Adaptive filters. They know nothing of files, devices or printing."""
