"""Models from textbooks of kinetics, populations, neurons and mechanics: (equations, start, duration).

None is chaotic, so each whole orbit can be followed. They are chosen for small seeds, slow passages and unequal scales.
"""

_HILL = "216 / (1 + {}^2) + 0.216"
# fmt: off
MODELS: dict[str, tuple[str, list[float], float]] = {
    # Kinetics
    "robertson": ("a: -0.04*a + 1e4*b*c; b: 0.04*a - 1e4*b*c - 3e7*b^2; c: 3e7*b^2", [1, 0, 0], 40),
    "enzyme": ("s: -1e6*s*(2e-7 - c) + 1e-4*c; c: 1e6*s*(2e-7 - c) - 0.1001*c; p: 0.1*c", [5e-7, 0, 0], 50),
    "michaelis_menten": ("s: -2*s/(0.01 + s); p: 2*s/(0.01 + s) - 0.1*p", [10, 0], 12),
    "brusselator": ("x: 1 + x^2*y - 4*x; y: 3*x - x^2*y", [1.01, 3], 50),
    "oregonator": ("x: (x*(1 - x) + 0.8*z*(0.002 - x)/(0.002 + x))/0.04; z: x - z", [0.1, 0.1], 20),
    "selkov": ("x: -x + 0.08*y + x^2*y; y: 0.6 - 0.08*y - x^2*y", [1, 1], 80),
    "schnakenberg": ("u: 0.1 - u + u^2*v; v: 0.5 - u^2*v", [0.5, 1], 80),
    "autocatalysis": ("a: -a*b; b: a*b", [1, 1e-8], 40),
    "flame": ("y: y^2 - y^3", [1e-3], 2000),
    "decay_chain": ("a: -1e-3*a; b: 1e-3*a - 10*b; c: 10*b - 0.05*c", [1e6, 0, 0], 3000),
    "chlorine_dioxide": ("x: 10 - x - 4*x*y/(1 + x^2); y: 2*x*(1 - y/(1 + x^2))", [1, 3], 30),
    "stirred_reactor": ("c: -c + 0.085*(1 - c)*exp(T); T: -4*T + 1.19*(1 - c)*exp(T)", [0.1, 0.5], 15),
    "toggle_switch": ("u: 10/(1 + v^2.5) - u; v: 10/(1 + u^2.5) - v", [1.5, 1.501], 30),
    "goodwin": ("x: 1/(1 + z^10) - 0.4*x; y: x - 0.4*y; z: y - 0.4*z", [0.1, 0.2, 2.5], 60),
    "repressilator": (
        f"a: {_HILL.format('r')} - a; b: {_HILL.format('p')} - b; c: {_HILL.format('q')} - c; "
        "p: 0.2*(a - p); q: 0.2*(b - q); r: 0.2*(c - r)", [1, 0, 0, 2, 1, 3], 100),
    "two_compartments": ("gut: -1.2*gut; blood: 1.2*gut - 0.5*blood + 0.1*fat; fat: 0.3*blood - 0.1*fat", [500, 0, 0], 72),
    # Populations
    "epidemic": ("S: -0.3*S*I/6e7; I: 0.3*S*I/6e7 - 0.1*I", [6e7 - 1, 1], 200),
    "seir": ("S: -0.6*S*I/1e6; E: 0.6*S*I/1e6 - E/5; I: E/5 - I/7; R: I/7", [1e6 - 1, 1, 0, 0], 250),
    "endemic": ("S: 0.02 - 120*S*I - 0.02*S; I: 120*S*I - 26.02*I", [0.23, 1e-4], 60),
    "logistic": ("N: 0.7*N*(1 - N/1e9)", [10], 45),
    "gompertz": ("N: 0.1*N*log(1e4/N)", [1], 100),
    "allee": ("N: 0.5*N*(N/20 - 1)*(1 - N/100)", [20.01], 40),
    "lotka_volterra": ("x: 1.1*x - 0.4*x*y; y: 0.1*x*y - 0.4*y", [10, 10], 60),
    "deep_troughs": ("x: x - x*y; y: x*y - y", [12, 1], 40),
    "rosenzweig": ("x: x*(1 - x/4) - x*y/(1 + x); y: x*y/(1 + x) - 0.5*y", [1, 0.5], 150),
    "competition": ("x: x*(3 - x - 2*y); y: y*(2 - x - y)", [0.01, 0.04], 30),
    "budworm": ("x: 0.57*x*(1 - x/10) - x^2/(1 + x^2)", [0.05], 300),
    "chemostat": ("s: 0.2*(10 - s) - s*x/(0.5 + s); x: 0.5*s*x/(0.5 + s) - 0.2*x", [10, 1e-4], 80),
    "viral_load": ("T: 1e4 - 0.01*T - 2.4e-8*T*V; I: 2.4e-8*T*V - I; V: 3000*I - 23*V", [1e6, 0, 1], 60),
    "rock_paper_scissors": ("x: x*(1 - x - 0.8*y - 1.3*z); y: y*(1 - 1.3*x - y - 0.8*z); z: z*(1 - 0.8*x - 1.3*y - z)",
                            [0.6, 0.3, 0.1], 150),
    # Neurons
    "fitzhugh_nagumo": ("v: v - v^3/3 - w + 0.5; w: 0.08*(v + 0.7 - 0.8*w)", [-1.2, -0.6], 200),
    "slow_hopf": ("v: v - v^3/3 - w + I; w: 0.08*(v + 0.7 - 0.8*w); I: 0.002", [-1.1, -0.55, 0.1], 300),
    "morris_lecar": (
        "V: (100 - 2*(V + 60) - 2.2*(1 + tanh((V + 1.2)/18))*(V - 120) - 8*w*(V + 84))/20; "
        "w: 0.04*((1 + tanh((V - 2)/30))/2 - w)*cosh((V - 2)/60)", [-30, 0.1], 300),
    "sodium_potassium": (
        "V: 4.6 - 8*(V + 80) - 20*sigmoid((V + 20)/15)*(V - 60) - 10*n*(V + 90); n: sigmoid((V + 25)/5) - n",
        [-65, 0], 100),
    "theta_bottleneck": ("a: 1 - cos(a) + (1 + cos(a))*1e-3", [-3], 95),
    "hindmarsh_rose": ("x: y - x^3 + 3*x^2 - z + 2; y: 1 - 5*x^2 - y; z: 0.006*(4*(x + 1.6) - z)", [-1.5, -10, 2], 300),
    "wilson_cowan": ("E: -E + sigmoid(10*E - 10*I - 2); I: -I + sigmoid(10*E + 2*I - 6)", [0.1, 0.1], 40),
    "synaptic_depression": ("r: (-r + 40*sigmoid(0.3*r*x - 3))/0.01; x: (1 - x)/0.5 - 0.2*r*x", [5, 1], 2),
    "mean_field": ("r: 1/pi + 2*r*v; v: v^2 - 2 + 15*r - (pi*r)^2", [0.1, -2], 30),
    "phase_locking": ("a: 1.02 - sin(a)", [0], 60),
    # Mechanics and circuits
    "pendulum_near_the_top": ("a: w; w: -sin(a)", [3.13, 0], 40),
    "inverted_pendulum": ("a: w; w: sin(a) - 0.5*w", [1e-6, 0], 50),
    "double_well": ("x: v; v: x - x^3 - 0.05*v", [0, 1], 60),
    "relaxation": ("x: v; v: 20*(1 - x^2)*v - x", [2, 0], 80),
    "growing_oscillation": ("x: v; v: 0.5*(1 - x^2)*v - x", [1e-5, 0], 80),
    "rayleigh": ("x: v; v: v - v^3/3 - x", [0.1, 0], 50),
    "kepler": ("r: v; v: 0.64/r^3 - 1/r^2", [0.4, 0], 15),
    "morse": ("r: v; v: 2*(exp(-2*r) - exp(-r))", [-0.6, 0], 40),
    "rigid_body": ("a: b*c; b: -a*c; c: 0.5*a*b", [1e-3, 1, 1e-3], 50),
    "projectile": ("u: -0.02*u*sqrt(u^2 + w^2); w: -9.81 - 0.02*w*sqrt(u^2 + w^2)", [30, 40], 12),
    "resonant_circuit": ("q: i; i: -1e4*i - 1e12*q", [1e-9, 0], 1e-4),
    "driven_spring": ("x: v; v: -0.2*v - x + cos(1.2*t)", [0, 0], 30),
    "laser": ("n: n*(N - 1); N: 0.01*(2 - N - n*N)", [1e-6, 0.9], 300),
    "cooling": ("T: -2e-12*(T^4 - 300^4) - 1e-4*(T - 300)", [1500], 2e4),
    "diode": ("v: 1e3*((2 - v)/1e3 - 1e-12*(exp(v/0.026) - 1))", [0], 2),
    "bead_on_a_hoop": ("a: w; w: sin(a)*(2*cos(a) - 1) - 0.3*w", [1e-4, 0], 60),
}
# fmt: on
