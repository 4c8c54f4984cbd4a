"""The fits that a stream has tried, and what those that were promoted have learned."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal

from streamst.errors import StoreError
from streamst.maths.arrays import Array
from streamst.store import Commit, Row

Outcome = Literal["promoted", "not converged", "failed", "timed out"]
# Of each model, so many of the attempts that were not promoted stay on record.
KEPT_FAILURES = 5


@dataclass(frozen=True)
class Attempt:
    model: str
    first: int
    last: int  # the window's periods
    outcome: Outcome
    detail: str
    seconds: float
    effect: int | None = None  # the first period that is learned under it


class FitLog:
    """Like the log, this is given and not derived: no rewind changes it."""

    def __init__(self, commit: Commit | None) -> None:
        self.commit, self.unsaved = commit, False
        self.attempts = [Attempt(**each) for each in (commit.manifest.notes.get("fits", []) if commit else [])]
        self._learned: dict[tuple[str, int], Mapping[str, Array]] = {}

    def add(self, attempt: Attempt, learned: Mapping[str, Array] | None) -> None:
        # A fit that is replaced before it takes effect is needed by nothing.
        replaced = [each for each in self.promoted(attempt.model) if each.effect == attempt.effect]
        failures = [each for each in (*self.of(attempt.model), attempt) if each.effect is None]
        dropped = [*replaced, *failures[:-KEPT_FAILURES]]
        self.attempts = [*(each for each in self.attempts if each not in dropped), attempt]
        if attempt.effect is not None and learned is not None:
            self._learned[attempt.model, attempt.effect] = learned
        self.unsaved = True

    def of(self, model: str) -> list[Attempt]:
        return [each for each in self.attempts if each.model == model]

    def promoted(self, model: str) -> list[Attempt]:
        return [each for each in self.of(model) if each.effect is not None]

    def taking_effect(self, period: int) -> dict[str, Mapping[str, Array]]:
        return {each.model: self.learned(each) for each in self.attempts if each.effect == period}

    def learned(self, attempt: Attempt) -> Mapping[str, Array]:
        assert attempt.effect is not None
        if (found := self._learned.get((attempt.model, attempt.effect))) is not None:
            return found
        assert self.commit is not None
        for row in self.commit.rows(f"fit-{attempt.model}", attempt.effect, attempt.effect + 1):
            return row.arrays
        raise StoreError(f"{self.commit.path} lacks a fit of {attempt.model}; restore it from a backup")

    def to_save(self) -> tuple[list[dict[str, Any]], dict[str, list[Row]]]:
        rows: dict[str, list[Row]] = {}
        for (model, period), learned in self._learned.items():
            rows.setdefault(f"fit-{model}", []).append(Row(period, dict(learned)))
        return [asdict(each) for each in self.attempts], rows
