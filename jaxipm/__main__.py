"""`python -m jaxipm`."""

import sys

from jaxipm._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
