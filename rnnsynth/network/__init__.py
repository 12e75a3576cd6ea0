"""The recurrent network: its weights, synthesis, simulation, coupling and file."""
