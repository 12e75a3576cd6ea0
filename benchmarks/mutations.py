"""Can the proofs' tests fail? Each remainder and rounding term is dropped in turn, in a copy of the package."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Row

ROOT = Path(__file__).resolve().parents[1]
ENCLOSURES, PROOFS = "tests/intervals", "tests/proofs/test_false_proofs.py"
TUBES = "tests/proofs/test_tubes.py"
# (file, tests) -> (the term as it is written, what stands in its place)
MUTATIONS = {
    ("intervals/balls.py", ENCLOSURES): [
        ("radius * (1 + 1e-9)", "radius"),
        (" + _TINY", ""),
        ("np.nextafter(self.centre - self.radius, -np.inf)", "self.centre - self.radius"),
        ("np.nextafter(self.centre + self.radius, np.inf)", "self.centre + self.radius"),
        ("other.radius + UNIT * np.abs(centre)", "other.radius"),
        ("self.radius + other.radius + UNIT", "self.radius + UNIT"),
        ("spread + UNIT * np.abs(centre)", "spread"),
        ("np.abs(self.centre) * other.radius + ", ""),
        ("(np.abs(other.centre) + other.radius)", "np.abs(other.centre)"),
        ("abs(whole) + UNIT * np.abs(centre)", "abs(whole)"),
        (" + LIBRARY_ERROR * ball.magnitude", ""),
        ("self.radius + LIBRARY_ERROR", "self.radius"),
        ("ball.radius, np.inf)", "ball.radius, ball.radius)"),
    ],
    ("intervals/series.py", ENCLOSURES): [(" + 400 * UNIT * ball.magnitude", "")],
    ("intervals/taylor.py", ENCLOSURES): [
        (".sum(axis=0) + self.remainder", ".sum(axis=0)"),
        (" + UNIT * np.abs(total).sum(axis=0)", ""),
        ("self.remainder + other.remainder + ", ""),
        ("dropped + spread", "spread"),
        ("a * other.remainder + ", ""),
        ("b * self.remainder + ", ""),
        (" + self.remainder * other.remainder", ""),
        (" + (len(rows) + 1) * UNIT * a * b", ""),
        ("anywhere[-1].magnitude * up(", "0 * up("),
        ("ball.radius + 0 *", "0 *"),
    ],
    ("proofs/enclosures.py", ENCLOSURES): [
        ("up(UNIT * abs(value)) if value else 0.0", "0.0"),
        ("Ball.between(0.0, gap)", "Ball(0.0)"),
        ("x.like(Ball.between(low, high))", "x.like(Ball(low))"),
        ("Ball(0.5, 0.5)", "Ball(0.5)"),
        ("Ball(0.0, 3.15)", "Ball(0.0)"),
        ("np.where(known, top, np.inf)", "np.where(known, 0 * top, np.inf)"),
        ("sum(term.radius * reach**k for k, term in enumerate(at_centre))", "0.0"),
        (" + anywhere[-1].magnitude * reach ** (order + 1)", ""),
        (" + slip * anywhere[1].magnitude", ""),
        ("np.where(smooth, error, anywhere[0].radius)", "np.where(smooth, error, 0)"),
        (" + roundings * size", ""),
    ],
    ("proofs/fit_error.py", PROOFS): [("maximum.bound + slack", "maximum.bound")],
    ("proofs/log_norm.py", PROOFS): [
        ("top + up(spread + ", "top + up("),
        ("known &= is_continuous(field.values, own)", "pass"),
    ],
    ("proofs/orbit_bound.py", TUBES): [
        ("steady = (known.e_max_proved or np.inf) + ", "steady = "),
        ("farthest / network.tau if", "0.0 if"),
        (" - self.drift * np.expm1(-times / self.tau)", ""),
        ("times <= inputs_inside_until(", "times <= np.inf + inputs_inside_until("),
        (" & (pair.room > 0)", ""),
        ("np.maximum(since, best[pieces])", "best[pieces]"),
    ],
    ("intervals/arrays.py", TUBES): [
        ("slack = vector.remainder + ", "slack = "),
        ("(matrix.shape[0] + 1) * UNIT + uncertain", "uncertain"),
        ("last.magnitude * up(", "0 * up("),
        (" + term.magnitude * power.remainder", ""),
        (" + slack * size", ""),
    ],
    ("proofs/fields.py", TUBES): [
        ("np.where(known[:, None, None], change, np.inf)", "change"),
        ("self.place.states.widened(reach)", "self.place.states"),
        ("(A * changes[:, None]) @ B + ", ""),
        (" + self.jacobian.remainder", ""),
        (" + moved", ""),
        (" + leak", ""),
    ],
    ("proofs/pieces.py", TUBES): [("(after - before == 1) & (last > first)", "last > first")],
    ("proofs/tubes.py", TUBES): [
        ("up((ORDER + 1) * UNIT * np.abs(coefficients).sum(axis=0))", "0 * value"),
        ("sizes = difference + ", "sizes = "),
        (" + values.remainder", ""),
        (" + self.allowance", ""),
        ("up(np.exp(up((steep + bend) * length)))", "1.0"),
        ("matrix_norm(self.field.relative(start.magnitude)) + ", ""),
        ("mismatch + bend * wide", "bend * wide"),
        ("mismatch + bend * wide", "mismatch"),
        ("(1 + share) * (moved", "(moved"),
        ("(1 + 1 / share) * added**2", "added**2"),
        ("(1 + share) * rounding + ", ""),
        ("terms[0][0] * radius + added", "radius + added"),
        ("terms[0][0] * radius + added", "terms[0][0] * radius"),
        (" + jumps[len(radii)]", ""),
        ("float(norm(first / field.scale))", "0.0"),
    ],
    ("proofs/orbit_pairs.py", TUBES): [(".range.magnitude) + radii", ".range.magnitude)")],
    ("proofs/neighbourhoods.py", TUBES): [
        ("spread + (len(b.centre) + 1) * UNIT * ", "spread + 0 * "),
        (" + rest.magnitude @ radius", ""),
        ("product(inverse, value).magnitude + ", ""),
    ],
    ("proofs/fixed_points.py", TUBES): [("matrix_norm(total.radius) + ", ""), (" or count != other", "")],
    ("proofs/cycles.py", TUBES): [
        ("np.full((n, n), sets.radius)", "np.zeros((n, n))"),
        ("Ball(edges[-1], reach[fixed])", "Ball(edges[-1])"),
        ("matrix_norm(power.magnitude) < 1", "True"),
    ],
}


def survives(copy: Path, file: str, tests: str, term: str, replacement: str) -> bool:
    path = copy / "rnnsynth" / file
    source = path.read_text()
    assert term in source, f"{file} no longer holds {term!r}"
    path.write_text(source.replace(term, replacement, 1))
    done = subprocess.run([sys.executable, "-B", "-m", "pytest", "-x", "-q", tests], cwd=copy, capture_output=True)
    path.write_text(source)
    assert done.returncode in (0, 1), done.stdout.decode()
    return done.returncode == 0


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("rnnsynth", "tests", "config"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("*.pyc"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        for (file, tests), terms in MUTATIONS.items():
            assert survives(copy, file, tests, "", ""), "the tests fail as they are"
            left = [f"`{term}`" for term, replacement in terms if survives(copy, file, tests, term, replacement)]
            result = f"{len(terms) - len(left)} of {len(terms)}" + f"; not {', '.join(left)}" * bool(left)
            yield Row(f"Dropped terms of `{file}` that turn a test red", result, "all", not left)
