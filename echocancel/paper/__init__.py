"""The filter family as printed, its NumPy oracle, and `identify`."""
