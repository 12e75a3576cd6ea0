"""A field through a recording's measured states: fits to estimated rates, then multiple shooting."""
