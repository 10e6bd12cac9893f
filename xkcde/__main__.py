"""Run the command as `python -m xkcde`."""

import sys

from xkcde.cli.commands import main

if __name__ == "__main__":
    sys.exit(main())
