"""Adapters for voice agent frameworks, each behind an extra of its name."""
