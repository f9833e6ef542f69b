"""The stages around the adaptive filter."""
