"""`python -m chebeq` is the `chebeq` command."""

import sys

from chebeq._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
