"""Recipe `spiking`: encoders and decoders for integrate-and-fire neurons.

As in the Neural Engineering Framework, B and θ are called the encoders, and A the decoders. `trainer` lists the steps,
and docs/method/robust.md describes them.
"""
