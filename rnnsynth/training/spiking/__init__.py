"""Recipe `spiking`: encoders and decoders for integrate-and-fire neurons."""
