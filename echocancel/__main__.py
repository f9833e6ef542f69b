"""`python -m echocancel` is the `echocancel` command."""

import sys

from echocancel.cli import main

if __name__ == "__main__":
    sys.exit(main())
