"""The states of partnership histories. Only code that is about partnerships may import these."""

from dataclasses import replace

from multiproc.histories.states import State, StateSpace, Transition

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
    first_state=SINGLE.name,
)


def partnership_space(life_course: bool) -> StateSpace:
    """The states of a whole life course, or those of unions alone."""
    return LIFE_COURSE if life_course else PARTNERSHIPS
