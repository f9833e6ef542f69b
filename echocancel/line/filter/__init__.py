"""The linear filter: JO-S-RRLS in the time domain."""
