"""Recordings on disk: reading, lining up, cancelling and writing them."""
