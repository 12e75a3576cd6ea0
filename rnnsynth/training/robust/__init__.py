"""Recipe `robust`: networks that keep to their orbits when their weights and units are imperfect."""
