"""What to bear in mind about a fit that can be trusted even so."""

from collections.abc import Iterable
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Caution:
    """A warning that stays with a fit, and is repeated under the tables that it bears on.

    Attributes:
        text: What the user reads.
        equations: Those whose coefficients it bears on.
        covariance: Whether it bears on the covariance of the effects.
    """

    text: str
    equations: tuple[str, ...] = ()
    covariance: bool = False

    def worded(self, template: str) -> "Caution":
        """The same caution, with its text put in the place of {} in the template."""
        return replace(self, text=template.format(self.text))


def merged(cautions: Iterable[Caution]) -> list[Caution]:
    """Each text once, bearing on all that any of its copies did."""
    found: dict[str, Caution] = {}
    for caution in cautions:
        earlier = found.get(caution.text, caution)
        equations = tuple(dict.fromkeys(earlier.equations + caution.equations))
        found[caution.text] = Caution(caution.text, equations, earlier.covariance or caution.covariance)
    return list(found.values())
