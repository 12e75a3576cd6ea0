"""A network's run against the true orbit. docs/method/checks.md gives the rules in words."""
