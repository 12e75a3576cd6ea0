description: Two populations that excite themselves and inhibit each other; the one with more evidence wins
parameters: {excitation: 6, inhibition: 5, baseline: -1, evidence: 0.1}
equations:
  left: -left + sigmoid(excitation * left - inhibition * right + baseline + evidence)
  right: -right + sigmoid(excitation * right - inhibition * left + baseline - evidence)
domain: {left: [0, 1.1], right: [0, 1.1]}
initial_states: [[0.1, 0.1], [0.05, 0.2], [0.9, 0.95], [0.7, 0.9]]
duration: 20
