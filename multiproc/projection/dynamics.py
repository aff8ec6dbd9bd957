"""What given rates do to a population in one year, and over a life.

`rates` ends in the axes (origin, destination); the last destination is death.
"""

import numpy as np
from scipy.linalg import expm

MODELS = ("constant", "linear")


def generator(rates: np.ndarray) -> np.ndarray:
    """The rates among the living, with each status's total rate of exit taken off the diagonal."""
    return rates[..., :-1] - np.eye(rates.shape[-2]) * rates.sum(axis=-1)[..., None]


def open_group_rate(rates: np.ndarray) -> np.ndarray:
    """The death rate of an open group, from those of its ages along the last axis, whose own last is open.

    It is the rate in their stationary population: 1 over the expectation of life at the first of them.
    """
    if rates.shape[-1] == 1:
        return rates[..., 0]
    reaching = np.exp(-(rates.cumsum(axis=-1) - rates))
    lived = np.divide(-np.expm1(-rates), rates, out=np.ones_like(rates), where=rates > 0)
    with np.errstate(divide="ignore"):
        lived[..., -1] = 1 / rates[..., -1]
    return 1 / (reaching * lived).sum(axis=-1)


def by_age_at_start(rates: np.ndarray) -> np.ndarray:
    """From rates by sex and age at the event, those for people of each age at the start of a year.

    They spend half the year at that age and half at the next. The last age keeps its own rates.
    """
    following = np.concatenate([rates[:, 1:], rates[:, -1:]], axis=1)
    return (rates + following) / 2


def person_years(stock: np.ndarray, migrants: np.ndarray, rates: np.ndarray, model: str) -> np.ndarray:
    """The years lived in each status during one year, with migrants spread evenly over it.

    "constant" holds the intensities constant. "linear" lets the stocks move in a straight line.
    """
    moves = generator(rates)
    if model == "linear":
        system = np.eye(stock.shape[-1]) - moves.swapaxes(-1, -2) / 2
        return np.linalg.solve(system, (stock + migrants / 2)[..., None])[..., 0]
    # The matrix exponential's series, on vectors, in steps short enough for it to converge quickly.
    largest = 2 * float(rates.sum(axis=-1).max())
    steps = int(np.ceil(largest / 2)) or 1
    moves, arriving, lived = moves / steps, migrants / steps, np.zeros_like(stock)
    terms = next(k for k in range(2, 40) if (largest / steps) ** k < 1e-17 * np.prod(np.arange(1.0, k + 2)))
    for _ in range(steps):
        change = np.einsum("...o,...od->...d", stock, moves) + arriving
        rest = change
        for k in range(terms + 1, 2, -1):
            rest = change + np.einsum("...o,...od->...d", rest, moves) / k
        mean = stock + rest / 2
        lived += mean / steps
        stock = stock + np.einsum("...o,...od->...d", mean, moves) + arriving
    return lived


def life_course(rates: np.ndarray, first: int, model: str, open_ended: bool = True) -> np.ndarray:
    """The years that one person who starts in status `first` spends in each, by age."""
    n = rates.shape[-2]
    stock, years = np.eye(n)[first], []
    for each in rates[:-1] if open_ended else rates:
        years.append(person_years(stock, np.zeros(n), each, model))
        stock = stock + years[-1] @ generator(each)
    if not open_ended:
        return np.array(years)
    # Ten thousand years stand for ever, and keep this finite even if a status has no way out.
    lasting = np.zeros((n + 1, n + 1))
    lasting[0, 1:], lasting[1:, 1:] = stock, generator(rates[-1])
    return np.array([*years, expm(1e4 * lasting)[0, 1:]])


def never_left(rates: np.ndarray) -> np.ndarray:
    """By status, whether someone in it lives for ever under these rates, which are those of one age."""
    return expm(1e6 * generator(rates)).sum(axis=1) > 1 - 1e-6


def chance_of_entering(
    rates: np.ndarray, first: int, status: int, model: str, open_ended: bool = True
) -> float:
    """The chance of ever being in `status`: the flow into it, once those who reach it are taken out."""
    if status == first:
        return 1.0
    entering, removed = rates[..., status], rates.copy()
    removed[..., -1] += entering
    removed[..., status] = 0
    return float((life_course(removed, first, model, open_ended) * entering).sum())
