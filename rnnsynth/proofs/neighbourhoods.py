"""A field without inputs on a small box, and Krawczyk's test for exactly one zero in a box."""

import numpy as np

from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import TaylorModel, basis_for
from rnnsynth.proofs.fields import Field, Place

_ORDERS = {1: 6, 2: 5, 3: 4, 4: 3}  # of the Taylor models, by the number of states; 2 for more


def on_box(field: Field, centre: np.ndarray, radius: np.ndarray) -> tuple[Ball, Ball]:
    """The rates (n,) and the Jacobian (n, n) anywhere in the box; the latter's radius is inf if the field may jump."""
    n = len(centre)
    basis = basis_for(n, _ORDERS.get(n, 2))
    coefficients = np.zeros((len(basis.monomials), 1, n))
    coefficients[0, 0], coefficients[1 : n + 1, 0] = centre, np.diag(radius)
    found = field.enclosed(Place(TaylorModel(basis, coefficients, np.zeros((1, n))), [], None))
    rates, slopes = found.values.range, found.jacobian.range
    spread = np.where(np.isfinite(found.bend(0 * radius)[0]), slopes.radius[0], np.inf)
    return Ball(rates.centre[0], rates.radius[0]), Ball(slopes.centre[0], spread)


def product(a: Ball, b: Ball) -> Ball:
    """Of two matrices, or of a matrix and a vector."""
    spread = np.abs(a.centre) @ (b.radius + 0 * b.centre) + (a.radius + 0 * a.centre) @ b.magnitude
    return Ball(a.centre @ b.centre, up(spread + (len(b.centre) + 1) * UNIT * np.abs(a.centre) @ np.abs(b.centre)))


def zero_within(value: Ball, slopes: Ball, radius: np.ndarray) -> np.ndarray | None:
    """How far from a box's centre a function's only zero in it can be, or None if Krawczyk's (1969) test fails.

    `value` is the function at the centre, and `slopes` its Jacobian on the box. With C near the inverse of that,
    x - C g(x) takes the box into -C g + (I - C J) box. If that is strictly inside, g has exactly one zero there.
    """
    if not np.isfinite(slopes.magnitude).all():
        return None
    inverse = Ball(np.linalg.pinv(slopes.centre * radius) * radius[:, None])
    rest = -product(inverse, slopes) + Ball(np.eye(len(radius)))
    reach = up(product(inverse, value).magnitude + rest.magnitude @ radius)
    return reach if (reach < radius).all() else None
