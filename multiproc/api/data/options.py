"""Where some data are, and how they are to be read."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from multiproc.errors import DataError
from multiproc.files.atomic import PathLike
from multiproc.files.settings import one_of
from multiproc.files.tables import ReadOptions
from multiproc.histories.checking.policies import POLICIES
from multiproc.histories.reported import AnyMapping
from multiproc.records.spell_files import holds_spells

SPELL_OPTIONS = ("outcome", "start", "end", "duration", "intervals", "censored")
HISTORY_OPTIONS = ("life_course", "from_age", "sex")
EXPANSION_OPTIONS = ("width", "scheme", "calendar")


@dataclass(frozen=True)
class DataOptions:
    """The settings of `Data`, which describes them. None leaves a setting to the model, or to its default."""

    path: PathLike
    _: KW_ONLY
    mapping: AnyMapping = None
    sex: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    dictionary: str | None = None
    missing: Sequence[Any] | None = None
    on_problem: str = "stop"
    imputations: int | None = None
    seed: int | None = None
    width: int | None = None
    scheme: str | None = None
    calendar: Any = None
    life_course: bool | None = None
    from_age: int | None = None
    id: str = "subject"
    outcome: str | None = None
    start: str | None = None
    end: str | None = None
    duration: str | None = None
    intervals: str | None = None
    censored: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str) and not hasattr(self.path, "__fspath__"):
            raise DataError("`Data` takes the path of a file or folder. A DataFrame can be used as it is.")
        one_of(self.on_problem, "on_problem", POLICIES, DataError)

    def _spelled(self, option: str) -> str:
        """An option as messages name it. The command line has its flags instead."""
        return f"`{option}`"

    def _say(self, note: str) -> None:
        """Tell how the data were read. Only the command line does; a fit holds the same notes."""

    def _given(self, *options: str) -> dict[str, Any]:
        """Those of these options that were set."""
        return {name: getattr(self, name) for name in options if getattr(self, name) is not None}

    @property
    def _reading(self) -> ReadOptions:
        return ReadOptions(**self._given("encoding", "sheet", "decimal", "missing", "dictionary"))

    @property
    def _is_folder(self) -> bool:
        return Path(self.path).is_dir()

    @property
    def holds_histories(self) -> bool:
        """Whether these are partnership and birth histories, and not spells, records or durations."""
        return self.mapping is not None or (self._is_folder and not holds_spells(Path(self.path)))

    def _refuse(self, options: Sequence[str], reason: str) -> None:
        """Raise if any of these options was set. A path that does not exist gets its own error later."""
        if Path(self.path).exists():
            for name in self._given(*options):
                raise DataError(f"{self._spelled(name)} {reason}. Leave that out.")

    def _refuse_spell_options(self, read_as: str) -> None:
        self._refuse(SPELL_OPTIONS, f"is for spells, but {self.path} is read as {read_as}")

    def _refuse_history_options(self) -> None:
        self._refuse(HISTORY_OPTIONS, f"is for histories, and {self.path} holds none")

    def _refuse_idle_imputations(self) -> None:
        if self.imputations is not None and self.on_problem != "impute":
            raise DataError(
                f"{self._spelled('imputations')} is for {self._spelled('on_problem')} impute. Add that, or "
                "leave it out."
            )
