"""What builds the manual, and what runs its code. CONTRIBUTING.md says when to use each."""
