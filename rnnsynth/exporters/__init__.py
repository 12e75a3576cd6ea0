"""A network in the forms that other programs read. `formats.py` has the table of file formats."""
