"""Recipe `precise` on a recording: fits to estimated rates, then multiple shooting."""
