"""`rnnsynth.plot`: any figure on demand, in pyplot.

entry       which drawing a result and a kind ask for, and where it is drawn
requests    the user's arguments
inside      the views into a network
measured    the workflow's figures of one network, which are measured anew
tables      the workflow's figures of many runs
"""
