"""The linear filter: JO-S-RRLS in subbands."""
