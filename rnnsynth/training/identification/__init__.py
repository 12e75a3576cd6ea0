"""System identification: networks from recordings. `trainer.py` has the table of methods."""
