"""What the user's problem and the fitted system share: the reading of a spec, signals, regions and plain ODEs."""
