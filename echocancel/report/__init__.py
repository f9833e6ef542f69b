"""What a run did, in words and as one self-contained HTML page."""
