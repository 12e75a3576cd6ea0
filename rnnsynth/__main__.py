"""`python -m rnnsynth` is the `rnnsynth` command."""

import sys

from rnnsynth.cli.main import main

sys.exit(main())
