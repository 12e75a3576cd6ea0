"""A vector field through the measured states: fits to estimated rates, then multiple shooting."""
