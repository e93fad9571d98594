"""What the stages of one fit found, for those who report on it."""

from dataclasses import dataclass

from .gaps.result import Filled
from .prepare.cleaning import Cleaned
from .residual import Residual
from .screen import Screened
from .solve import Solved
from .units import Factors


@dataclass(frozen=True, eq=False)
class Stages:
    cleaned: Cleaned
    screened: Screened
    solved: Solved
    residual: Residual | None
    factors: Factors

    @property
    def filled(self) -> Filled:
        return self.screened.filled
