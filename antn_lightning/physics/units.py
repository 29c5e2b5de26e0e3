"""A Hamiltonian as constant + unit x (an operator of order 1), so that no result depends on
either."""

import numpy as np

from antn_lightning.physics.operator import Operator


def centred(operator: Operator) -> Operator:
    """Return the operator less its constant, `trace_mean`."""
    if not operator.trace_mean:
        return operator
    return operator - Operator(operator.n_sites, [(operator.trace_mean, "")])


def energy_unit(operator: Operator) -> float:
    """Return the size of the largest coefficient other than the constant, or 1 if there is none."""
    return float(np.abs(centred(operator).coefficients).max(initial=0)) or 1.0


def dimensionless(operator: Operator) -> Operator:
    """Return the operator of order 1, rounded to 13 digits.

    It then has the same bits in any unit. That matters where rounding picks among equals, such as
    degenerate levels or singular values.
    """
    unit = energy_unit(operator)
    terms = ((complex(c) / unit, name) for c, name in centred(operator).terms)
    rounded = [(complex(float(f"{c.real:.13g}"), float(f"{c.imag:.13g}")), s) for c, s in terms]
    return Operator(operator.n_sites, rounded)
