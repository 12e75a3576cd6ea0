"""The recurrent network as data: its weights and origin, its synthesis from fits, its coupling and its file."""
