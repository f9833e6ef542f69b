"""Room mode's suppressor: a small network sets a gain for each bin, and hears speech."""
