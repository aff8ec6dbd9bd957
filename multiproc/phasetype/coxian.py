"""The arithmetic of a Coxian distribution with competing exits.

`exits` ends in the axes (phase, outcome) and `progress` in (phase - 1). Everything here also takes complex
numbers, so that a tiny imaginary step gives exact derivatives.
"""

import numpy as np

_TAYLOR_TERMS = 14


def _totals(exits: np.ndarray, progress: np.ndarray) -> np.ndarray:
    totals = exits.sum(axis=-1)
    totals[..., :-1] += progress
    return totals


def _two_phases(totals: np.ndarray, progress: np.ndarray, time: np.ndarray) -> np.ndarray:
    first, second = totals[..., 0], totals[..., 1]
    slower = np.where(first.real < second.real, first, second)
    gap = (first + second - 2 * slower) * time
    near = gap.real < 1e-4  # where the two phases' rates are all but equal
    ratio = np.where(near, 1 - gap / 2 + gap * gap / 6, -np.expm1(-gap) / np.where(near, 1, gap))
    return np.stack(
        [np.exp(-first * time), progress[..., 0] * time * np.exp(-slower * time) * ratio], axis=-1
    )


def occupancy(exits: np.ndarray, progress: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The chance of being in each phase at `time`. No difference of rates is ever divided by."""
    totals, phases = _totals(exits, progress), exits.shape[-2]
    if phases == 1:
        return np.exp(-totals * time[..., None])
    if phases == 2:
        return _two_phases(totals, progress, time)
    diagonal = -totals * time[..., None]
    halvings = int(np.ceil(np.log2(1 + 4 * np.abs(diagonal.real).max())))
    diagonal, above = (
        diagonal[..., None, :] / 2**halvings,
        (progress * time[..., None])[..., None, :] / 2**halvings,
    )
    matrix = identity = np.broadcast_to(np.eye(phases), (*diagonal.shape[:-2], phases, phases))
    for term in range(_TAYLOR_TERMS, 0, -1):
        product = matrix * diagonal
        product[..., 1:] += matrix[..., :-1] * above
        matrix = identity + product / term
    for _ in range(halvings):
        matrix = matrix @ matrix
    return matrix[..., 0, :]


def absorption(exits: np.ndarray, progress: np.ndarray) -> np.ndarray:
    """From each phase, the chance of each outcome in the end."""
    totals = _totals(exits, progress) + 1e-300
    chances = exits / totals[..., None]
    for phase in range(exits.shape[-2] - 2, -1, -1):
        chances[..., phase, :] += (progress[..., phase] / totals[..., phase])[..., None] * chances[
            ..., phase + 1, :
        ]
    return chances


def curves(exits: np.ndarray, progress: np.ndarray, years: np.ndarray) -> dict[str, np.ndarray]:
    """Incidence, hazard (per year) and phase occupancy, each with the axes (..., time, outcome or phase)."""
    inside, ends = (
        occupancy(exits[..., None, :, :], progress[..., None, :], years),
        absorption(exits, progress),
    )
    with np.errstate(invalid="ignore"):
        hazard = inside @ exits / inside.sum(axis=-1, keepdims=True)
    return {"incidence": ends[..., :1, :] - inside @ ends, "hazard": hazard, "phase": inside}


def split(rates: np.ndarray, phases: int) -> tuple[np.ndarray, np.ndarray]:
    """Exits and progress from one list: each phase's exits, then its rate of moving on, which the last
    lacks."""
    table = np.concatenate([rates, 0 * rates[..., :1]], axis=-1).reshape(*rates.shape[:-1], phases, -1)
    return table[..., :-1], table[..., :-1, -1]


def twin(rates: np.ndarray) -> np.ndarray | None:
    """The other two-phase rates with the same likelihood, from swapping the phases' totals, if they are
    valid."""
    (first, second), (progress,) = split(rates, 2)
    onward = second.sum() - first.sum()
    if onward <= 1e-12 or abs(onward - progress) <= 1e-6 * progress:
        return None
    later = (progress * second + first * (onward - progress)) / onward
    return np.concatenate([first, [onward], later.clip(0)]) if later.min() >= -1e-12 else None
