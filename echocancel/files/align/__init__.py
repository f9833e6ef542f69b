"""Lining a far track up with its echo in the mic: offsets, slips and drift."""
