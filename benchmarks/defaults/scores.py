"""A solver's score on a family, and the committed table of the best scores that we have had."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np

TABLE = Path(__file__).with_name("scores.csv")
# Another processor rounds differently, and so takes other paths. This much more work is no worse.
WORK_FACTOR, WORK_MARGIN = 1.25, 5

Key = tuple[str, str]  # the family and the dtype


class Score(NamedTuple):
    """How many answers were of each kind, and their mean evaluations and Hessian products."""

    right: int  # and claimed
    unclaimed: int  # but right
    unsolved: int  # and not claimed
    false: int  # claimed, and not right
    work: int

    @classmethod
    def of(cls, claims: np.ndarray, right: np.ndarray, work: np.ndarray) -> "Score":
        kinds = claims & right, ~claims & right, ~claims & ~right, claims & ~right
        return cls(*np.sum(kinds, axis=1).tolist(), round(float(np.mean(work))))

    def rank(self) -> tuple[int, int, int]:
        """Return a key that sorts the better score first."""
        return self.false, -self.right, self.work

    def is_worse_than(self, other: "Score") -> bool:
        """Compare the answers, and then the work if the answers are as good."""
        if self.false > other.false or self.right < other.right:
            return True
        is_level = self.rank()[:2] == other.rank()[:2]
        return is_level and self.work > WORK_FACTOR * other.work + WORK_MARGIN

    def __str__(self) -> str:
        return "{} / {} / {} / {}; {:,}".format(*self)


def read(path: Path = TABLE) -> dict[Key, Score]:
    rows = list(csv.reader(path.read_text().splitlines()))[1:]
    return {(name, dtype): Score(*map(int, counts)) for name, dtype, *counts in rows}


def keep_better(scores: dict[Key, Score], path: Path = TABLE) -> None:
    """Write into the table each of these scores that is new, or better than the one there."""
    best = read(path)
    best |= {key: min(x, best.get(key, x), key=Score.rank) for key, x in scores.items()}
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["family", "dtype", *Score._fields])
        writer.writerows((*key, *score) for key, score in sorted(best.items()))
