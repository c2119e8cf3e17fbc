"""The entry point of `python -m gpufields`, which runs the command line."""

import sys

from ._cli import main

sys.exit(main())
