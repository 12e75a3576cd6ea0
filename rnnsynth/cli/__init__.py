"""The command line: the only code that knows the terminal."""
