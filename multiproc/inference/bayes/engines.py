"""What moves the chains once the warm-up has found the coordinates: our own sampler, or PyMC's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

from multiproc.inference.mcmc.chains import Chains, Draws, Transition
from multiproc.inference.mcmc.hamiltonian import quarter_turn
from multiproc.inference.posterior import Posterior

_RETUNING = 40  # iterations


class Attempt(NamedTuple):
    """One way of moving. After a divergence, a fit goes on to a more careful one."""

    transition: Transition
    target_accept: float


class Engine(Protocol):
    """A sampler that carries some chains on, a stretch at a time.

    Attributes:
        name: As the argument `sampler` gives it.
        stride: The fewest draws that are worth asking it for.
        carries_areas: Whether it samples the areas' effects. If not, they are integrated out.
        chains: Where the chains stand, and their random numbers.
    """

    name: ClassVar[str]
    stride: ClassVar[int]
    carries_areas: ClassVar[bool]
    chains: Chains

    def __init__(self, chains: Chains, attempt: Attempt) -> None: ...

    @property
    def has_fixed_length(self) -> bool:
        """Whether its trajectories have one length, which is too short for a posterior far from normal."""

    def draw(self, posterior: Posterior, iterations: int, advance: Callable[[], None]) -> Draws:
        """So many more draws in each chain. `advance` is called for each."""

    def retune(self, posterior: Posterior, attempt: Attempt) -> None:
        """Change to another way of moving, and tune the step size for it."""


@dataclass
class OwnEngine:
    """multiproc's Hamiltonian sampler, whose step size the warm-up has tuned."""

    name: ClassVar[str] = "multiproc"
    stride: ClassVar[int] = 25
    carries_areas: ClassVar[bool] = True
    chains: Chains
    attempt: Attempt

    @property
    def has_fixed_length(self) -> bool:
        return self.attempt.transition is quarter_turn

    def draw(self, posterior: Posterior, iterations: int, advance: Callable[[], None]) -> Draws:
        return self.chains.run(posterior.density(), self.attempt.transition, iterations, advance)

    def retune(self, posterior: Posterior, attempt: Attempt) -> None:
        self.attempt = attempt
        self.chains.run(
            posterior.density(), attempt.transition, _RETUNING, lambda: None, attempt.target_accept
        )
