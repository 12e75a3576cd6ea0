"""A field without inputs on a small box, and Krawczyk's test for exactly one zero in a box."""

import numpy as np

from rnnsynth.intervals.arrays import matrix_product
from rnnsynth.intervals.balls import Ball, up
from rnnsynth.intervals.taylor import TaylorModel, basis_for
from rnnsynth.proofs.fields import Field, Place

# The order of the Taylor models, by the number of states. It falls since the number of monomials grows with both.
_ORDERS = {1: 6, 2: 5, 3: 4, 4: 3}
_ORDER_FOR_MORE = 2


def _box_as_place(centre: np.ndarray, radius: np.ndarray) -> Place:
    """Return the states x_i = centre_i + radius_i u_i, with no inputs and at all times."""
    n = len(centre)
    basis = basis_for(n, _ORDERS.get(n, _ORDER_FOR_MORE))
    coefficients = np.zeros((len(basis.monomials), 1, n))
    coefficients[0, 0] = centre
    coefficients[1 : n + 1, 0] = np.diag(radius)
    return Place(states=TaylorModel(basis, coefficients, np.zeros((1, n))), inputs=[], time=None)


def on_box(field: Field, centre: np.ndarray, radius: np.ndarray) -> tuple[Ball, Ball]:
    """Enclose the rates (n,) and the Jacobian (n, n) everywhere in the box.

    The Jacobian's radius is inf if the field may jump there.
    """
    enclosure = field.enclosed(_box_as_place(centre, radius))
    rates = enclosure.values.range.indexed(0)
    jacobian = enclosure.jacobian.range.indexed(0)

    is_continuous = np.isfinite(enclosure.jacobian_deviation(0 * radius)[0])
    return rates, Ball(jacobian.centre, np.where(is_continuous, jacobian.radius, np.inf))


def zero_within(value: Ball, jacobian: Ball, radius: np.ndarray) -> np.ndarray | None:
    """Return how far from a box's centre (n,) the only zero of g in it can be, or None if Krawczyk's (1969) test fails.

    `value` encloses g at the centre, and `jacobian` its Jacobian J on the whole box, which has that `radius`. For any
    matrix C, the map x - C g(x) takes every point of the box to within

        reach = |C g(centre)| + |I - C J| radius

    of the centre. If reach < radius in every entry, g has exactly one zero in the box, and that is within the reach.
    C is chosen near the inverse of J, which makes the map a step of Newton's method.
    """
    if not np.isfinite(jacobian.magnitude).all():
        return None
    C = Ball(np.linalg.pinv(jacobian.centre * radius) * radius[:, None])  # inverted in units of the radius

    newton_step = matrix_product(C, value)
    contraction = Ball(np.eye(len(radius))) - matrix_product(C, jacobian)
    reach = up(newton_step.magnitude + contraction.magnitude @ radius)
    if not (reach < radius).all():
        return None
    return reach
