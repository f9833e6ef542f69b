"""Room mode's suppressor: a network sets a gain for each bin, and hears speech."""
