"""What both modes use."""
