"""Every pair in a folder, and the table of their results."""
