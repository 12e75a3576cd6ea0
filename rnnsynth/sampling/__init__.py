"""Where to look at the field: regions, the domain of a system, and seeded points."""
