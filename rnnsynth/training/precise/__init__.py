"""Recipe `precise` on equations: construction, then variable projection."""
