"""Results to pictures. Each function draws into the figure that it is given, and no module here finds a result."""
