"""``python -m npsolver_fenics`` is the ``npsolver`` command."""

import sys

from npsolver_fenics.cli import main

if __name__ == "__main__":
    sys.exit(main())
