"""What the stages of one fit found, for those who report on it."""

from dataclasses import dataclass

from .mend import Mended
from .mend.result import Filled
from .prepare.cleaning import Cleaned
from .residual import Residual
from .settings import Settings
from .solve import Solved
from .units import Factors


@dataclass(frozen=True, eq=False)
class Stages:
    settings: Settings
    cleaned: Cleaned
    mended: Mended
    solved: Solved
    residual: Residual | None
    factors: Factors

    @property
    def filled(self) -> Filled:
        return self.mended.filled
