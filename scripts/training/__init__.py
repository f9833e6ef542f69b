"""From Debian packages to the room suppressor's weights: see docs/suppressor.md."""
