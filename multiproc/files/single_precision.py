"""Numbers that were stored in single precision, as Stata's are by default."""

import numpy as np

_MOST_TYPED_DIGITS = 7  # single precision holds no more
_LEAST_STORED_DIGITS = 11  # a shorter number was typed as it stands


def _digits(text: str) -> int:
    mantissa = text.partition("e")[0]
    return len(mantissa.replace(".", "").lstrip("-0"))


def _typed(stored: float) -> float:
    shortest = str(np.float32(stored))
    if _digits(shortest) <= _MOST_TYPED_DIGITS and _digits(repr(float(stored))) >= _LEAST_STORED_DIGITS:
        return float(shortest)
    return stored


def as_typed(values: np.ndarray) -> np.ndarray:
    """The decimals that were typed: 6.1 for the 6.099999904632568 that single precision makes of it.

    Such a number is known by its value, so it is found in a file of any format. Others stay as they are.
    """
    values = np.asarray(values, float)
    with np.errstate(over="ignore", invalid="ignore"):
        single = (values.astype(np.float32) == values) & (values % 1 > 0)
    if not single.any():
        return values
    distinct, place = np.unique(values[single], return_inverse=True)
    typed = values.copy()
    typed[single] = np.array([_typed(each) for each in distinct])[place]
    return typed
