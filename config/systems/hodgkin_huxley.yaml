description: The squid giant axon, spiking tonically (Hodgkin & Huxley 1952), in ms, mV and µA/cm²
parameters: {I: 10, C: 1, g_Na: 120, g_K: 36, g_L: 0.3, E_Na: 50, E_K: -77, E_L: -54.387}
definitions:
  gate(x, opening, closing): opening * (1 - x) - closing * x
equations:
  V: (I - g_Na * m^3 * h * (V - E_Na) - g_K * n^4 * (V - E_K) - g_L * (V - E_L)) / C
  m: gate(m, 0.1 * (V + 40) / (1 - exp(-(V + 40) / 10)), 4 * exp(-(V + 65) / 18))
  h: gate(h, 0.07 * exp(-(V + 65) / 20), 1 / (1 + exp(-(V + 35) / 10)))
  n: gate(n, 0.01 * (V + 55) / (1 - exp(-(V + 55) / 10)), 0.125 * exp(-(V + 65) / 80))
initial_states: [[-65, 0.053, 0.596, 0.318]]
duration: 100
