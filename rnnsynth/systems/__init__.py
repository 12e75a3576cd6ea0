"""What a user describes: specs, expressions, XPPAUT files, signals and recordings."""
