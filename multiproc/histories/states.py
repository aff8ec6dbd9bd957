"""The states of a history, the transitions between them, and their clocks.

The command line's help reads this file, so it imports no numerical library.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Transition:
    """One way out of a state. It happens in the state's last month.

    Attributes:
        event: The records' column that counts it.
        outcome: Its name in a table of durations.
        destination: The state of the month after, or None if that lies outside the state space.
    """

    event: str
    outcome: str
    destination: str | None


@dataclass(frozen=True)
class State:
    """A value of the records' column `state`.

    Attributes:
        name: That value.
        clock: What the duration `t` measures. It runs on into a state with the same clock, and restarts in
            any other.
        exits: The transitions out of it, which compete.
        label: What someone in it is called.
        label_after: What someone is called who has left the state space from it.
    """

    name: str
    clock: str
    exits: tuple[Transition, ...]
    label: str
    label_after: str


@dataclass(frozen=True)
class StateSpace:
    """The states that records cover, and all that can happen in them.

    Attributes:
        states: In the order of their codes.
        recurrent: The columns of the events that can happen in every state, and end none.
        model: The built-in model that has an equation for each event in each state.
    """

    states: tuple[State, ...]
    recurrent: tuple[str, ...]
    model: str

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @property
    def transitions(self) -> tuple[Transition, ...]:
        """Each once, however many states it ends."""
        return tuple(dict.fromkeys(way for state in self.states for way in state.exits))

    @property
    def events(self) -> tuple[str, ...]:
        """The records' columns of events, in their order."""
        return (*(way.event for way in self.transitions), *self.recurrent)

    def code(self, name: str) -> int:
        return self.names.index(name)

    def state(self, name: str) -> State:
        return self.states[self.code(name)]

    def allows(self, event: str) -> list[bool]:
        """For each state, whether the event can happen in it."""
        return [event in (*self.recurrent, *(way.event for way in state.exits)) for state in self.states]


UNION_CLOCK = "union"  # from the month in which they began to live together
CONCEPTION = "conceived"
SEPARATION = Transition("separated", "separation", destination=None)
WEDDING = Transition("married", "marriage", destination="marriage")
COHABITATION = State("cohabitation", UNION_CLOCK, (SEPARATION, WEDDING), "cohabiting", "separated unmarried")
MARRIAGE = State("marriage", UNION_CLOCK, (SEPARATION,), "married", "separated after marrying")
PARTNERSHIPS = StateSpace((COHABITATION, MARRIAGE), (CONCEPTION,), model="steele2005")

SINGLE_CLOCK = "single"  # from the first month observed, or the month after her last union ended
STARTED_COHABITING = Transition("started_cohabiting", "cohabitation", destination=COHABITATION.name)
MARRIED_DIRECTLY = Transition("married_directly", "direct marriage", destination=MARRIAGE.name)
SINGLE = State("single", SINGLE_CLOCK, (STARTED_COHABITING, MARRIED_DIRECTLY), "single", "single")
_TO_SINGLE = replace(SEPARATION, destination=SINGLE.name)
LIFE_COURSE = StateSpace(
    (replace(COHABITATION, exits=(_TO_SINGLE, WEDDING)), replace(MARRIAGE, exits=(_TO_SINGLE,)), SINGLE),
    (CONCEPTION,),
    model="life_course",
)
