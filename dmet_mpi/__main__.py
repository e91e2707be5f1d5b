"""`python -m dmet_mpi`."""

import sys

from dmet_mpi.cli import main

if __name__ == "__main__":
    sys.exit(main())
