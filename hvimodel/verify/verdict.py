"""What a verification found."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from hvimodel.model.declaration import level_name

Outcome = Literal["pass", "fail", "unchecked"]

MOST_ENTRIES = 25_000_000  # in any matrix that the verifier builds


@dataclass(frozen=True)
class Check:
    level: int  # 0 for `lower`
    name: str  # such as "feasibility", "optimality" or "best response"
    outcome: Outcome
    detail: str


@dataclass(frozen=True)
class Verdict:
    """What `Model.verify` found.

    Attributes
    ----------
    checks : tuple of Check
        Each has a `level`, a `name`, an `outcome` ("pass", "fail" or "unchecked") and a `detail`.
    """

    checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        """Whether every part was checked, and passed."""
        return all(check.outcome == "pass" for check in self.checks)

    @property
    def status(self) -> Literal["verified", "rejected", "inconclusive"]:
        """Rejected if a check failed, else inconclusive if one could not be made, else verified."""
        if any(check.outcome == "fail" for check in self.checks):
            return "rejected"
        return "verified" if self.ok else "inconclusive"

    def to_dict(self) -> dict[str, Any]:
        """The document that `hvi verify --json` prints."""
        return {"ok": self.ok, "status": self.status, "checks": [asdict(check) for check in self.checks]}

    def __str__(self) -> str:
        count = 1 + max((check.level for check in self.checks), default=0)
        lines = []
        for level in range(count):
            lines.append(level_name(level, count).removeprefix("the "))
            lines += [f"  {c.outcome:<9}  {c.name}: {c.detail}" for c in self.checks if c.level == level]
        return "\n".join([*lines, f"{self.status}: {_MEANINGS[self.status]}"])


class CannotCheck(Exception):
    """A part is beyond the verifier. The message says why."""


def check_size(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise CannotCheck(f"it is too large: its derivatives need a matrix of over {MOST_ENTRIES:,} entries")


_MEANINGS = {
    "verified": "CVXPY confirms every level",
    "rejected": "this is not the model's answer",
    "inconclusive": "nothing failed, but some parts could not be checked",
}
