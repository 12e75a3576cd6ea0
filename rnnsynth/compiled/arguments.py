"""What the kernels are given: named tuples of whole numbers, floats and C-contiguous arrays."""

import math
from typing import NamedTuple

import numpy as np

_SPARSE_SHARE = 0.15  # of nonzero entries, below which following their indices is quicker than vector arithmetic
GROUP = 4  # rows of a dense matrix that a product takes in one pass
LANES = 8  # floats in the widest vector instruction, and in a line of the processor's cache


def padded(*shape: int) -> np.ndarray:
    """Zeros whose rows are lengthened to whole, aligned vectors. A loop over one leaves nothing to scalar code."""
    shape = (*shape[:-1], shape[-1] + -shape[-1] % LANES)
    room = np.zeros(math.prod(shape) + LANES)
    return room[-room.ctypes.data // room.itemsize % LANES :][: math.prod(shape)].reshape(shape)


class Callee(NamedTuple):
    """The address of a field, f(context, t, y, out), and of its context."""

    function: int
    context: int


class Matrix(NamedTuple):
    """`dense`, or if that has no rows, compressed sparse rows."""

    dense: np.ndarray
    values: np.ndarray
    columns: np.ndarray
    starts: np.ndarray


def matrix(array: np.ndarray) -> Matrix:
    rows, columns = np.nonzero(array)
    if len(rows) > _SPARSE_SHARE * array.size:
        return Matrix(np.ascontiguousarray(array, float), np.empty(0), np.empty(0, np.int64), np.zeros(1, np.int64))
    starts = np.searchsorted(rows, np.arange(len(array) + 1)) if len(rows) else np.zeros(1, np.int64)
    return Matrix(np.empty((0, 0)), array[rows, columns].astype(float), columns.copy(), starts)


class NetworkArrays(NamedTuple):
    size: int  # n
    A: Matrix  # (n, m). Here and below, zeros pad m to whole vectors, and n to whole groups
    B_transposed: Matrix  # (n, m), padded
    E: Matrix  # (n, n)
    D: Matrix  # (n, k)
    B_in_transposed: Matrix  # (k, m)
    bias: np.ndarray  # (m,)
    c: np.ndarray  # (n,), padded
    leak: float  # 1/τ
    signals: Callee  # t -> the inputs
    inputs: np.ndarray  # this and the next three are scratch: (k,), (m,), and padded (m,) and (n,)
    argument: np.ndarray
    hidden: np.ndarray
    drive: np.ndarray


OPERATIONS = (
    *("add", "sub", "mul", "div", "power", "exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("asin", "acos", "atan", "atan2", "erf", "exprel", "exprel_slope", "abs", "min", "max", "sign", "floor"),
    *("heaviside", "where", "joined", "held", "dot"),
)


class Tape(NamedTuple):
    """A program whose registers start with the `size` states and then time. The step `dot` is the scalar product of
    two runs of registers, and takes (the first of one, the first of the other, their length)."""

    size: int
    registers: np.ndarray
    steps: np.ndarray  # (steps, 5): the index in OPERATIONS, the result's register, and three arguments
    outputs: np.ndarray  # (outputs, 2): a register, and where in the result it goes
    sample_times: np.ndarray  # of all sampled signals in a row; `joined` and `held` take (time, first, end)
    sample_values: np.ndarray


class Task(NamedTuple):
    """What a solver is asked for."""

    rate: Callee
    times: np.ndarray  # (T,): where the states are wanted
    stops: np.ndarray  # increasing times that no step may cross; the last is the end
    scale: np.ndarray  # (d,)
    noise: np.ndarray  # (d,)
    tolerance: float


# The entries of Orbit.clock and Orbit.counts, and the verdicts.
TIME, STEP, LAST_STEP = range(3)
ROW, WRITTEN, STOP, STEPS, UNTIL, VERDICT, TRAILED = range(7)
RUNNING, FINISHED, DIVERGED = range(3)


class Orbit(NamedTuple):
    """Where a solver has come to. It returns when its steps reach UNTIL or the record is full, and can then go on."""

    y: np.ndarray  # (d,)
    carry: np.ndarray  # (d,): what rounding has kept out of y so far
    limit: np.ndarray  # (d,): the size at which a state has diverged
    clock: np.ndarray
    counts: np.ndarray  # the next of the times, the rows in the record, the next stop, and the steps tried
    record: np.ndarray  # (rows, kept): the first few states
    trail: np.ndarray  # (steps, 1 + watched): the time and the first few states after each step, up to TRAILED


class Explicit(NamedTuple):
    """DOP853's coefficients, and room to work."""

    nodes: np.ndarray  # (16,)
    weights: np.ndarray  # (22, 16): those of the 16 stages, the 2 error estimates and the 4 dense terms, zeros last
    used: np.ndarray  # (22, 16): the stage that each weight belongs to
    slopes: np.ndarray  # (16, d), padded
    work: np.ndarray  # (8, d), padded


class Implicit(NamedTuple):
    """A Radau IIA method of s stages for a Jacobian -leak I + [I; B] G, and room to work."""

    gains: Callee  # y -> G, (n, d)
    B_transposed: np.ndarray  # (n, d - n)
    leak: float
    nodes: np.ndarray  # (s,)
    slopes: np.ndarray  # (s + 1, s): from the stages' increments to h y', at the nodes and then at the step's start
    eigenvalues: np.ndarray  # (p,) complex, of slopes[:s]; one of each conjugate pair
    to_modes: np.ndarray  # (p, s) complex
    from_modes: np.ndarray  # (s, p) complex
    G: np.ndarray  # from here on, scratch: (n, d)
    small: np.ndarray  # (n, n): G [I; B]
    factors: np.ndarray  # (p, n, n) complex
    pivots: np.ndarray  # (p, n)
    stages: np.ndarray  # (4, s, d)
    work: np.ndarray  # (4, d)
    modes: np.ndarray  # (2, d) complex


class PlantRuns(NamedTuple):
    """S segments of R rows, run through x' = L z + W σ(V z) with z = (x, u, 1). The first p states are measured."""

    W: np.ndarray  # (n, m)
    L: np.ndarray  # (n, d)
    V_transposed: np.ndarray  # (d, m)
    starts: np.ndarray  # (S, n)
    steps: np.ndarray  # (S, R): the time since the row before
    inputs: np.ndarray  # (S, R, k)
    measured: np.ndarray  # (S, R, p)
    pull: np.ndarray  # (S, R, p): the share of the way by which a state is then moved to its measurement
    parts: np.ndarray  # (S, R): the number of Runge-Kutta steps that lead to each row
    ramp: float  # 1 joins the inputs by lines, and 0 holds them
    paths: np.ndarray  # out: (S, R, n), before the pull
    slopes: np.ndarray  # out: (S, R, p, columns), by the start, then W, then L and Vᵀ, as far as it has room
    z: np.ndarray  # from here on, scratch: (d,)
    units: np.ndarray  # (4, m)
    stages: np.ndarray  # (5, n)
    small: np.ndarray  # (4, n, n)
    sensitivities: np.ndarray  # (2, n, n + P)


class NoisyTrials(NamedTuple):
    """K steps of N trials of d = n + m units. With drive = A σ(η + B_in u) + f(ω, u, t), they obey

        dω = (drive - leak ω) dt + G dW        dη = (B drive + bias - leak η) dt + B G dW

    A system is the case m = 0 and leak = 0. The tapes' variables are ω and then u. Trials run along the last axis, so
    that the compiler can use vector instructions, and are taken a block at a time, so that they stay in the cache.
    """

    A: np.ndarray  # (n, m)
    B: np.ndarray  # (m, n)
    B_in: np.ndarray  # (m, k)
    bias: np.ndarray  # (m,)
    leak: float
    drift: Tape  # f
    noise: Tape  # the entries of G
    entries: np.ndarray  # (entries, 2): each one's row, and its source; -1 stands for dt
    times: np.ndarray  # (K, 3): each step's beginning, middle and end
    inputs: np.ndarray  # (K, 3, k), at those times
    wiener: np.ndarray  # (K, N, sources): the increments
    limits: np.ndarray  # (2, n): the lowest and the highest value of each output
    absorbing: np.ndarray  # (2, n): 1 where a trial that reaches the limit stays there
    rows: np.ndarray  # (K,): the row of the record after each step, or -1
    y: np.ndarray  # in and out: (N, d)
    record: np.ndarray  # out: (N, rows, kept)
    units: np.ndarray  # from here on, scratch: (3, d, block)
    outputs: np.ndarray  # (3, n, block)
    hidden: np.ndarray  # (block,)
    registers: np.ndarray  # (2, the longer tape's registers, block)


class Spiking(NamedTuple):
    """K steps of one trial of m integrate-and-fire neurons, whose spike trains ρ drive n states:

    ω' = -ω/τ + A ρ + D u + c        tau_m v' = -v + B ω + B_in u + offset
    """

    A_transposed: np.ndarray  # (m, n)
    B_transposed: Matrix  # (n, m)
    B_in_transposed: Matrix  # (k, m)
    D: Matrix  # (n, k)
    c: np.ndarray  # (n,)
    offset: np.ndarray  # (m,)
    tau: float
    tau_m: float
    tau_ref: np.ndarray  # (1,), so that it may differ from trial to trial
    times: np.ndarray  # (K + 1,): the ends of the steps
    inputs: np.ndarray  # (K, k): in the middle of each
    rows: np.ndarray  # (K,): the row of the record after each step, or -1
    omega: np.ndarray  # in and out: (n,)
    v: np.ndarray  # in and out: (m,)
    wait: np.ndarray  # in and out: (m,), the time until a neuron integrates again; below 0 if it has some to make up
    progress: np.ndarray  # in and out: the steps done and the spikes written. It returns early if those might not fit
    record: np.ndarray  # out: (rows, n)
    spike_times: np.ndarray  # out: (room,)
    spike_neurons: np.ndarray  # out: (room,)
    current: np.ndarray  # scratch: (m,)
    drive: np.ndarray  # scratch: (n,)
