"""The stages, a module each, shared by the workflow, the command line and the Python API."""
