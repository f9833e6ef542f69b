"""Cancellation on a sound card."""
