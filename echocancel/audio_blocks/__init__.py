"""What callers may pass in as audio, and what they get back."""
