"""How well a network follows its source. Everything here is measured or estimated, never proved."""
