"""The system that a network is fitted to: a plain driven ODE, and the rewrites that lead to it from the user's."""
