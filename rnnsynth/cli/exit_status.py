"""The statuses with which the commands exit."""

DONE = 0
FAILED = 1
BAD_INPUT = 2  # which argparse gives too
TOLERANCE_NOT_MET = 3
INTERRUPTED = 130  # as a shell reports Ctrl-C

HELP = "Exit status: 0 done; 1 training or integration failed; 2 bad input; 3 a tolerance that you set was not met."
