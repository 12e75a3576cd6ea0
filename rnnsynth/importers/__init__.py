"""What users bring, as a System, a Recording or a signal. `sources.py` has the table of file formats."""
