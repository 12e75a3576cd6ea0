"""Recipe `robust` with a `circuit`: training through time, under the user's wiring.

In the order in which to read them:

    problem     the units, their time constants and their synapses, and whether they can work at all
    stretches   the true orbits that the circuit learns to follow
    rollout     a batch of faulty circuits through time, and the gradient of their error
    optimiser   steps that are scaled by the covariance of what each unit receives
    trainer     the loop, and the way from its result to a network
"""
