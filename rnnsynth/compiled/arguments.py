"""What the kernels are given: named tuples of whole numbers, floats and C-contiguous arrays.

A kernel allocates nothing and returns nothing. So its arguments also hold its results and its scratch space, and a
number that it changes is an entry of a small array, with a named index.
"""

import math
from typing import NamedTuple

import numpy as np

_SPARSE_SHARE = 0.15  # of nonzero entries, below which following their indices is quicker than vector arithmetic
GROUP = 4  # rows of a dense matrix that a product takes in one pass
LANES = 8  # floats in the widest vector instruction, and in a line of the processor's cache
NOT_RECORDED = -1  # in place of a row of the record, for a step that does not end at an output time


def rounded_up(count: int, multiple: int) -> int:
    return count + (-count) % multiple


def padded(*shape: int) -> np.ndarray:
    """Return zeros whose rows are lengthened to whole, aligned vectors.

    A loop over such a row leaves nothing to scalar code.
    """
    padded_shape = (*shape[:-1], rounded_up(shape[-1], LANES))
    size = math.prod(padded_shape)
    buffer = np.zeros(size + LANES)
    first_aligned = (-buffer.ctypes.data // buffer.itemsize) % LANES
    return buffer[first_aligned : first_aligned + size].reshape(padded_shape)


class Callee(NamedTuple):
    """The address of a field, f(context, t, y, out), and that of its context."""

    function: int
    context: int


class Matrix(NamedTuple):
    """A matrix, held either in `dense` or as compressed sparse rows. The form that is not used has no rows."""

    dense: np.ndarray
    values: np.ndarray  # the nonzero entries, row after row
    columns: np.ndarray  # the column of each
    starts: np.ndarray  # (rows + 1,): where each row begins among the values


def matrix(array: np.ndarray) -> Matrix:
    """Return the array in the form in which a product with it is quickest."""
    rows, columns = np.nonzero(array)
    no_rows = np.zeros(1, np.int64)
    if len(rows) > _SPARSE_SHARE * array.size:
        dense = np.ascontiguousarray(array, float)
        return Matrix(dense=dense, values=np.empty(0), columns=np.empty(0, np.int64), starts=no_rows)

    values = array[rows, columns].astype(float)
    starts = np.searchsorted(rows, np.arange(len(array) + 1)) if len(rows) else no_rows
    return Matrix(dense=np.empty((0, 0)), values=values, columns=columns.copy(), starts=starts)


class NetworkArrays(NamedTuple):
    """A network of n states ω, m hidden units η and k inputs u. With drive = A σ(η + B_in u) + E ω + D u + c,

        ω' = drive - leak ω        η' = B drive + bias - leak η

    Where an array is called padded, zeros lengthen m to whole vectors and n to whole groups.
    """

    size: int  # n
    A: Matrix  # (n, m), padded
    B_transposed: Matrix  # (n, m), padded
    E: Matrix  # (n, n)
    D: Matrix  # (n, k)
    B_in_transposed: Matrix  # (k, m)
    bias: np.ndarray  # (m,)
    c: np.ndarray  # (n,), padded
    leak: float  # 1/τ
    signals: Callee  # t -> u

    # Scratch space.
    inputs: np.ndarray  # (k,): u
    argument: np.ndarray  # (m,): η + B_in u
    hidden: np.ndarray  # (m,), padded: σ or σ' of the argument
    drive: np.ndarray  # (n,), padded


OPERATIONS = (
    *("add", "sub", "mul", "div", "power", "exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("asin", "acos", "atan", "atan2", "erf", "exprel", "exprel_slope", "abs", "min", "max", "sign", "floor"),
    *("heaviside", "where", "joined", "held", "dot"),
)


class Tape(NamedTuple):
    """A straight-line program. Its registers hold `size` variables, then the time, and then constants and results.

    The arguments of a step are the numbers of registers, except in three operations:

        joined, held   (the time's register, the first sample, one past the last): the value of a sampled signal
        dot            (a first register, another first register, a length): the scalar product of two such runs
    """

    size: int
    registers: np.ndarray
    steps: np.ndarray  # (steps, 5): the index in OPERATIONS, the result's register, and three arguments
    outputs: np.ndarray  # (outputs, 2): a register, and where in the result it goes
    sample_times: np.ndarray  # of all sampled signals, one signal after another
    sample_values: np.ndarray


class SolverTask(NamedTuple):
    """What a solver of y' = rate(t, y) is asked for, where y has d entries."""

    rate: Callee
    times: np.ndarray  # (T,): the output times. The states at each make one row of the result
    stops: np.ndarray  # increasing times that no step may cross; the last is the end
    scale: np.ndarray  # (d,): the size against which each state's error counts
    noise: np.ndarray  # (d,): the rounding error of each rate
    tolerance: float


# The entries of OrbitState.clock.
TIME = 0
NEXT_STEP = 1  # the length that the next step should have
LAST_STEP = 2  # that of the last implicit step, or 0 where it tells nothing of the next
CLOCK_SIZE = 3

# The entries of OrbitState.counts.
NEXT_ROW = 0  # the index of the next output time
RECORDED = 1  # the rows that the record holds
NEXT_STOP = 2  # the index of the next stop
STEPS = 3  # tried so far, with those that were rejected
STEP_LIMIT = 4  # the kernel returns when STEPS has reached this
STATUS = 5
TRAIL_LENGTH = 6  # the steps that the trail holds
COUNTS_SIZE = 7

# The values of STATUS.
RUNNING = 0
FINISHED = 1
DIVERGED = 2


class OrbitState(NamedTuple):
    """How far a solver has come. Its kernel returns at STEP_LIMIT or with a full record, and can then go on."""

    y: np.ndarray  # (d,)
    carry: np.ndarray  # (d,): what rounding has kept out of y so far
    limit: np.ndarray  # (d,): the size at which a state has diverged
    clock: np.ndarray  # (CLOCK_SIZE,)
    counts: np.ndarray  # (COUNTS_SIZE,), whole numbers
    record: np.ndarray  # (rows, kept): the first few states at the latest output times
    trail: np.ndarray  # (steps, 1 + watched): the time and the first few states after each step


class ExplicitMethod(NamedTuple):
    """DOP853's coefficients, and its scratch space.

    Each row of `weights` gives one sum over the stages' rates: the states of the 16 stages, the 2 error estimates and
    the 4 highest terms of the dense output. Its zeros are moved to the end, so that a sum can stop at the first.
    """

    nodes: np.ndarray  # (16,)
    weights: np.ndarray  # (22, 16)
    weighted_stages: np.ndarray  # (22, 16): the stage that each weight belongs to

    # Scratch space.
    rates: np.ndarray  # (16, d), padded: the rate at each stage
    work: np.ndarray  # (8, d), padded. `kernels/explicit.py` names its rows


class ImplicitMethod(NamedTuple):
    """A Radau IIA method of s stages for a Jacobian -leak I + [I; B] G, and its scratch space.

    S is the first s rows of `differentiation`. Its eigenvectors are the modes, of which p remain once one of each
    conjugate pair is dropped.
    """

    gains: Callee  # (t, y) -> G, (n, d)
    B_transposed: np.ndarray  # (n, d - n)
    leak: float
    nodes: np.ndarray  # (s,)
    differentiation: np.ndarray  # (s + 1, s): from the increments to h y', at the nodes and then at the step's start
    eigenvalues: np.ndarray  # (p,) complex, of S
    to_modes: np.ndarray  # (p, s) complex
    from_modes: np.ndarray  # (s, p) complex

    # Scratch space. `kernels/implicit.py` names the rows of the last three.
    G: np.ndarray  # (n, d)
    reduced: np.ndarray  # (n, n): G [I; B]
    factors: np.ndarray  # (p, n, n) complex: the LU factors for each mode
    pivots: np.ndarray  # (p, n)
    stages: np.ndarray  # (4, s, d)
    work: np.ndarray  # (4, d)
    complex_work: np.ndarray  # (2, d) complex


class PlantRuns(NamedTuple):
    """S segments of R rows, run through x' = L z + W σ(V z) with z = (x, u, 1).

    x has n states, of which the first p are measured. u has k inputs, z has d entries, and σ acts on m units.
    """

    W: np.ndarray  # (n, m)
    L: np.ndarray  # (n, d)
    V_transposed: np.ndarray  # (d, m)
    starts: np.ndarray  # (S, n)
    steps: np.ndarray  # (S, R): the time since the row before
    inputs: np.ndarray  # (S, R, k)
    measured: np.ndarray  # (S, R, p)
    teacher_share: np.ndarray  # (S, R, p): the share of the way by which a state is moved to its measurement
    parts: np.ndarray  # (S, R): the number of Runge-Kutta steps that lead to each row
    ramp: float  # 1 joins the inputs by lines, and 0 holds them

    # Results.
    paths: np.ndarray  # (S, R, n): x before the teacher forcing
    jacobian: np.ndarray  # (S, R, p, columns): by the start, then W, then L and Vᵀ, as far as it has room

    # Scratch space. `kernels/plant.py` names the rows.
    z: np.ndarray  # (d,)
    units: np.ndarray  # (4, m)
    stages: np.ndarray  # (5, n)
    small: np.ndarray  # (4, n, n)
    sensitivities: np.ndarray  # (2, n, columns): before a step and after it, in turns


class NoisyTrials(NamedTuple):
    """K steps of N trials of d = n + m units. With drive = A σ(η + B_in u) + f(ω, u, t), they obey

        dω = (drive - leak ω) dt + G dW        dη = (B drive + bias - leak η) dt + B G dW

    A system is the case m = 0 and leak = 0. The tapes' variables are ω and then u. In the scratch space, trials run
    along the last axis, so that the compiler can use vector instructions. They are taken a block at a time, so that
    they stay in the processor's cache.
    """

    A: np.ndarray  # (n, m)
    B: np.ndarray  # (m, n)
    B_in: np.ndarray  # (m, k)
    bias: np.ndarray  # (m,)
    leak: float
    drift: Tape  # f
    noise: Tape  # the entries of G
    entries: np.ndarray  # (entries, 2): the row of G of each, and its source of noise; the source -1 stands for dt
    spread: np.ndarray  # (rows, columns): the last `rows` states get these mixtures of the first `columns` rows of G ΔW
    times: np.ndarray  # (K, 3): each step's beginning, middle and end
    inputs: np.ndarray  # (K, 3, k): u at those times
    wiener: np.ndarray  # (K, N, sources): the increments ΔW
    limits: np.ndarray  # (2, n): the lowest and the highest value of each state
    absorbing: np.ndarray  # (2, n): 1 where a trial that reaches the limit stays there
    rows: np.ndarray  # (K,): the row of the record after each step, or NOT_RECORDED

    # Results.
    y: np.ndarray  # (N, d): the units, which are carried forward in place
    record: np.ndarray  # (N, rows, kept)

    # Scratch space. `kernels/stochastic.py` names the rows.
    units: np.ndarray  # (3, d, block)
    state_work: np.ndarray  # (3, n, block)
    activations: np.ndarray  # (block,): σ of one unit
    registers: np.ndarray  # (2, the longer tape's registers, block): those of `drift`, and those of `noise`


# The entries of SpikingSteps.progress.
STEPS_DONE = 0
SPIKES_WRITTEN = 1
STEPS_WANTED = 2

# The random numbers of a membrane's noise are those of SplitMix64 (Steele, Lea & Flood 2014), with these constants.
SPLITMIX_STRIDE = np.uint64(0x9E3779B97F4A7C15)
SPLITMIX_FACTORS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))
SPLITMIX_SHIFTS = (np.uint64(30), np.uint64(27), np.uint64(31))
# The four 16-bit parts of such a number add up to one that is nearly normal, with this mean and standard deviation.
FOUR_PARTS_MEAN = 4 * (2**16 - 1) / 2
FOUR_PARTS_DEVIATION = (4 * (2**32 - 1) / 12) ** 0.5


class SpikingSteps(NamedTuple):
    """K steps of one trial of m integrate-and-fire neurons, whose spike trains ρ drive n states:

        ω' = -ω/τ + A ρ + D u + c        tau_m v' = -v + B ω + B_in u + offset + noise

    The kernel returns once it has done the steps that are wanted. It returns early if the spikes of the next step
    might not fit, and can then go on.
    """

    A_transposed: np.ndarray  # (m, n)
    B_transposed: Matrix  # (n, m)
    B_in_transposed: Matrix  # (k, m)
    D: Matrix  # (n, k)
    c: np.ndarray  # (n,)
    offset: np.ndarray  # (m,), which is carried forward in place if it has a value to relax to
    resting_offset: np.ndarray  # (m,): that value, which it approaches at the rate 1/τ; or (0,) if it stays
    tau: float
    tau_m: float
    tau_ref: np.ndarray  # (1,), so that it may differ from trial to trial
    membrane_noise: float
    threshold: float  # 1, or with noise a little less
    noise_seeds: np.ndarray  # (K,), whole numbers: the state of the random numbers before each step; (0,) without noise
    times: np.ndarray  # (K + 1,): the ends of the steps
    inputs: np.ndarray  # (K, k): u in the middle of each step
    rows: np.ndarray  # (K,): the row of the record after each step, or NOT_RECORDED

    # The state, which is carried forward in place.
    omega: np.ndarray  # (n,)
    v: np.ndarray  # (m,)
    wait: np.ndarray  # (m,): the time until a neuron integrates again; below 0 if it has some to make up
    progress: np.ndarray  # (3,), whole numbers

    # Results.
    record: np.ndarray  # (rows, n)
    spike_times: np.ndarray  # (capacity,)
    spike_neurons: np.ndarray  # (capacity,)

    # Scratch space.
    current: np.ndarray  # (m,): B ω + B_in u + offset
    drive: np.ndarray  # (n,): D u + c
