"""A network run: plain, with noise, along a recording, or as a reservoir."""
