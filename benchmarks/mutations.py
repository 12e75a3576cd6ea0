"""Can the proofs' tests fail? Each remainder and rounding term is dropped in turn, in a copy of the package."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Row

ROOT = Path(__file__).resolve().parents[1]
ENCLOSURES = "tests/intervals"
PROOFS = "tests/proofs/test_false_proofs.py"
TUBES = "tests/proofs/test_tubes.py"

# (file, tests) -> (the text that holds the term, which must occur once in the file; what stands in its place)
MUTATIONS = {
    ("intervals/balls.py", ENCLOSURES): [
        ("radius * _INFLATION", "radius"),
        (" + _UNDERFLOW", ""),
        ("np.nextafter(self.centre - self.radius, -np.inf)", "self.centre - self.radius"),
        ("np.nextafter(self.centre + self.radius, np.inf)", "self.centre + self.radius"),
        ("both_radii + UNIT * np.abs(centre)", "both_radii"),
        ("both_radii = self.radius + other.radius", "both_radii = self.radius"),
        ("spread + UNIT * np.abs(centre)", "spread"),
        ("np.abs(self.centre) * other.radius + ", ""),
        ("(np.abs(other.centre) + other.radius)", "np.abs(other.centre)"),
        ("abs(divisor) + UNIT * np.abs(centre)", "abs(divisor)"),
        (" + LIBRARY_ERROR * values.magnitude", ""),
        ("self.radius + LIBRARY_ERROR", "self.radius"),
        ("np.where(excludes_zero, one_sided.radius, np.inf)", "one_sided.radius"),
    ],
    ("intervals/series.py", ENCLOSURES): [(" + _EXPREL_ERROR * computed.magnitude", "")],
    ("intervals/taylor.py", ENCLOSURES): [
        ("variation + self.remainder", "variation"),
        ("both_remainders + rounding", "both_remainders"),
        ("both_remainders + rounding", "rounding"),
        ("truncation + spread", "spread"),
        ("own_size * other.remainder + ", ""),
        ("other_size * self.remainder + ", ""),
        (" + self.remainder * other.remainder", ""),
        ("spread + rounding", "spread"),
        ("anywhere[order + 1].magnitude * up(", "0 * up("),
        ("ball.radius + zeros", "zeros"),
    ],
    ("intervals/arrays.py", TUBES): [
        ("entry_errors = vector.remainder + ", "entry_errors = "),
        ("(rounding + matrix_error)", "matrix_error"),
        ("spread + product_rounding", "spread"),
        ("next_term.magnitude * up(", "0 * up("),
        (" + term.magnitude * power.remainder", ""),
        (" + term_error * power_size", ""),
    ],
    ("proofs/enclosures.py", ENCLOSURES): [
        ("up(UNIT * abs(value))", "0.0"),
        ("Ball.between(0.0, gap)", "Ball(0.0)"),
        ("Ball.between(lowest, highest)", "Ball(lowest)"),
        ("Ball(0.5, 0.5)", "Ball(0.5)"),
        ("Ball(0.0, 3.15)", "Ball(0.0)"),
        ("np.where(is_bounded, largest_power, np.inf)", "np.where(is_bounded, 0 * largest_power, np.inf)"),
    ],
    ("proofs/layers.py", ENCLOSURES): [
        ("from_terms + lagrange", "lagrange"),
        ("from_terms + lagrange", "from_terms"),
        (" + from_argument", ""),
        ("np.where(is_expanded, error, plain_range.radius)", "np.where(is_expanded, error, 0)"),
        (" + relative_rounding * units.size", ""),
    ],
    ("proofs/fit_error.py", PROOFS): [("maximum.bound + linear_rounding", "maximum.bound")],
    ("proofs/log_norm.py", PROOFS): [
        ("spread + solver_error", "solver_error"),
        ("continuous &= is_continuous(part.field.values, arguments)", "pass"),
    ],
    ("proofs/orbit_bound.py", TUBES): [
        ("steady=e_max + leak", "steady=leak"),
        ("steady=e_max + leak", "steady=e_max"),
        (" - self.drift * np.expm1(-times / self.tau)", ""),
        ("times <= inputs_until", "times <= np.inf"),
        ("(by_piece < np.inf) & is_inside", "by_piece < np.inf"),
        ("np.maximum(on_earlier_pieces, by_piece[pieces])", "by_piece[pieces]"),
    ],
    ("proofs/fields.py", TUBES): [
        ("np.where(continuous[:, None, None], deviation, np.inf)", "deviation"),
        ("self.place.states.widened(reach)", "self.place.states"),
        ("from_move + self.jacobian.remainder", "self.jacobian.remainder"),
        ("from_move + self.jacobian.remainder", "from_move"),
        ("without_drift + drift", "without_drift"),
        ("layer + linear + leak", "layer + linear"),
    ],
    ("proofs/pieces.py", TUBES): [
        ("holds_no_sample & has_two_neighbours", "has_two_neighbours"),
        ("Ball(value, rounding)", "Ball(value, 0 * value)"),
    ],
    ("proofs/tube_terms.py", TUBES): [
        ("sizes = difference + ", "sizes = "),
        (" + rates.remainder", ""),
        (" + self.allowance", ""),
        ("up(np.exp(up((self.jacobian_norm + deviation) * length)))", "1.0"),
        ("self.start_defect + ", ""),
        ("self.transition_defect + ", ""),
        (" + deviation * self.transition_norm", ""),
    ],
    ("proofs/ellipsoids.py", TUBES): [
        ("(1 + share) * (mapped", "(mapped"),
        ("(1 + 1 / share) * added**2", "added**2"),
        ("(1 + share) * rounding + ", ""),
    ],
    ("proofs/tubes.py", TUBES): [
        ("own_terms.transition_norm * start_radius", "start_radius"),
        ("start_radius + added", "start_radius"),
        ("start_radius + gap", "start_radius"),
        ("float(norm(start_offset.magnitude / field.scale))", "0.0"),
    ],
    ("proofs/orbit_pairs.py", TUBES): [("between_references + both_radii", "between_references")],
    ("proofs/neighbourhoods.py", TUBES): [
        (" + contraction.magnitude @ radius", ""),
        ("newton_step.magnitude + ", ""),
    ],
    ("proofs/fixed_points.py", TUBES): [
        ("matrix_norm(matrices.radius) + ", ""),
        (" or true_count != network_count", ""),
    ],
    ("proofs/cycles.py", TUBES): [
        ("np.full((n, n), distance.radius)", "np.zeros((n, n))"),
        ("Ball(duration, period_error)", "Ball(duration)"),
        ("matrix_norm(power.magnitude) < 1", "True"),
    ],
}


def tests_pass(copy: Path, tests: str) -> bool:
    done = subprocess.run([sys.executable, "-B", "-m", "pytest", "-x", "-q", tests], cwd=copy, capture_output=True)
    assert done.returncode in (0, 1), done.stdout.decode()
    return done.returncode == 0


def survives(copy: Path, file: str, tests: str, term: str, replacement: str) -> bool:
    """Return whether the tests still pass with that one replacement in the copy's file."""
    path = copy / "rnnsynth" / file
    source = path.read_text()
    assert source.count(term) == 1, f"{file} holds {term!r} {source.count(term)} times"
    path.write_text(source.replace(term, replacement))
    try:
        return tests_pass(copy, tests)
    finally:
        path.write_text(source)


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("rnnsynth", "tests", "config"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("*.pyc"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        for tests in (ENCLOSURES, PROOFS, TUBES):
            assert tests_pass(copy, tests), "the tests fail as they are"

        for (file, tests), terms in MUTATIONS.items():
            survivors = [f"`{term}`" for term, replacement in terms if survives(copy, file, tests, term, replacement)]
            result = f"{len(terms) - len(survivors)} of {len(terms)}"
            if survivors:
                result += f"; not {', '.join(survivors)}"
            yield Row(f"Dropped terms of `{file}` that turn a test red", result, "all", not survivors)
