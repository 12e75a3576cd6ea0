"""The recurrent network: synthesis, coupling, its file and its exports."""
