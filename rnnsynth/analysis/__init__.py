"""How well a network follows its system: errors, proofs and dynamics."""
