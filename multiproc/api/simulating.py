"""What a fit says of whole life courses, found by simulating them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from multiproc.api.life_courses import life_courses
from multiproc.model.parameters import Parameters
from multiproc.render.curves import Curves
from multiproc.results.fitted import Fitted


class Simulations(ABC):
    """A part of `Fit`."""

    _fitted: Fitted

    @abstractmethod
    def parameters(self, *, width: int | None = None) -> Parameters: ...

    def what_if(
        self,
        scenarios: Mapping[str, Mapping[str, int]],
        profile: Mapping[str, Any] | None = None,
        *,
        start: str = "cohabitation",
        months: int = 60,
        women: int = 200_000,
        width: int | None = None,
        history: Mapping[str, Any] | None = None,
        progress: bool = True,
    ) -> Curves:
        """Follow women under the joint model, with children and partnership feeding back on each other.

        A model of unions follows one union. A life-course model follows her through later ones too, and
        counts her children and unions. The result's notes say what this assumes.

        Args:
            scenarios: By name, each with `conceive_in` (the month, from 1, in which she next conceives),
                `no_conception_through` (a month), or neither.
            profile: Her fixed covariates, `age_at_start`, `previously_married` and `previously_cohabited`.
            start: "cohabitation" or "marriage"; or, for a life-course model, "single", by default at 16.
            months: How long to follow her.
            women: How many to simulate for each scenario.
            width: The months in each interval of `t`; needed only if the records did not come from `expand`.
            history: Her past, with any of `age` (years), `duration` (months in the union, or since the last),
                `pregnant` (months), `children` (their ages in years; or such lists by father, "current",
                "previous" or "other"), `earlier_unions`, `last_union_ended`, `previously_married`,
                `previously_cohabited` and `premarital_cohabitation`.
            progress: Whether to show how far it has come.

        Returns:
            The curves of each scenario, with 95% bands and the Monte Carlo error `mc_error`.
        """
        return life_courses(
            self._fitted.predictive,
            self.parameters(width=width),
            scenarios,
            profile or {},
            history or {},
            start,
            months,
            women,
            progress,
        )
