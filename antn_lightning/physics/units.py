"""A Hamiltonian as constant + unit x (an operator of order 1), so that no result depends on either.

The unit is the site strength. In it, every model suits the same tolerances and penalties.
"""

import numpy as np

from antn_lightning.physics.operator import Operator


def centred(operator: Operator) -> Operator:
    """Return the operator less its constant, `trace_mean`."""
    if not operator.trace_mean:
        return operator
    return operator - operator.like([(operator.trace_mean, "")])


def unit_of(operator: Operator) -> float:
    """Return the site strength, or 1 for a constant."""
    return operator.site_strength or 1.0


def dimensionless(operator: Operator) -> Operator:
    """Return (operator - constant) / unit."""
    operator = centred(operator)
    return operator * (1 / unit_of(operator))


def reproducible(operator: Operator) -> Operator:
    """Return `dimensionless`, with the ratios of the coefficients rounded to 13 digits.

    It then has the same bits in any unit. That matters where rounding picks among equals, such as
    degenerate levels or singular values.
    """
    largest = largest_coefficient(operator)
    terms = ((complex(c) / largest, name) for c, name in centred(operator).terms)
    rounded = [(complex(float(f"{c.real:.13g}"), float(f"{c.imag:.13g}")), s) for c, s in terms]
    return dimensionless(operator.like(rounded))


def largest_coefficient(operator: Operator) -> float:
    """Return its size, the constant aside, or 1. The dense ANTN's learning rates refer to it."""
    return float(np.abs(centred(operator).coefficients).max(initial=0)) or 1.0
