"""Recipe `robust`: networks that keep to their orbits when their weights and units are imperfect.

`points` says where a network is trained, `persistence` how much an error counts there, and `objective` what is
minimised. `layers` trains one layer, and `trainer` chooses among designs. docs/method/robust.md describes the method.
"""
