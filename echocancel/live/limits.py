"""What a live session accepts. Apart, so that `--help` imports nothing heavy."""

MIN_BLOCK_MS = 2
DEFAULT_BLOCK_MS = 10
MAX_BLOCK_MS = 100
MIN_SECONDS = 0.01
MAX_SECONDS = 1e9
