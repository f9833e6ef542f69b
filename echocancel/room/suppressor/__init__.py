"""Room mode's residual echo suppressor: a small network sets a gain for each band."""
