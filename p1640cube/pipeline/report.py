"""What a batch did with each of its inputs."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, TypeVar

from ..errors import P1640Error, about, collected_warnings

Progress = Callable[[str, int, int], None]
Result = TypeVar("Result")
Status = Literal["done", "current", "skipped", "outdated", "failed"]

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """
    What became of one exposure, or of one product that several exposures share.

    Attributes
    ----------
    source : `~pathlib.Path`
        The raw file, or the shared product.
    status : str
        ``done``; ``current`` if its products were there already; ``skipped`` if it is of no use to this job;
        ``outdated`` if its products come from other inputs or settings; or ``failed``.
    products : tuple of `~pathlib.Path`
        The files that belong to it. An exposure's cube comes first.
    message : str
        For ``outdated`` and ``failed``: the file, the cause and the remedy.
    warnings : tuple of str
        Reasons to trust the products less than usual.
    """

    source: Path
    status: Status
    products: tuple[Path, ...] = ()
    message: str = ""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Report:
    """
    The result of `calibrate` or `reduce`.

    Attributes
    ----------
    outcomes : list of Outcome
        In the order in which they were reached.
    """

    outcomes: list[Outcome] = field(default_factory=list)

    @property
    def failures(self) -> list[Outcome]:
        """The outcomes that are ``failed`` or ``outdated``."""
        return [outcome for outcome in self.outcomes if outcome.status in ("failed", "outdated")]

    @property
    def products(self) -> list[Path]:
        """Every file that was made, or found to be current."""
        return [path for item in self.outcomes if item.status in ("done", "current") for path in item.products]

    def __str__(self) -> str:
        statuses = [outcome.status for outcome in self.outcomes]
        counts = {status: statuses.count(status) for status in ("done", "current", "skipped", "outdated", "failed")}
        return ", ".join(f"{count} {status}" for status, count in counts.items() if count) or "nothing to do"


def announced(outcome: Outcome) -> Outcome:
    """Tell the package's logger, so that nobody has to wait for the end of a batch."""
    for text in outcome.warnings if outcome.status != "current" else ():
        logger.warning("%s: %s", outcome.source.name, text)
    if outcome.message:
        logger.error("%s", outcome.message)
    elif outcome.status == "done":
        more = f" and {len(outcome.products) - 1} more" if len(outcome.products) > 1 else ""
        logger.info("Wrote %s%s", outcome.products[0], more)
    return outcome


def failure(source: Path, message: object) -> Outcome:
    return Outcome(source=source, status="failed", message=str(message))


def attempt(source: Path, work: Callable[[], Result]) -> Result | Outcome:
    """Do one item of a batch, turning its warnings and errors into the outcome so that the rest goes on."""
    with collected_warnings() as texts:
        try:
            with about(source):
                outcome: Result | Outcome = work()
        except P1640Error as error:
            outcome = failure(source, error)
        except Exception as error:
            logger.debug("Traceback for %s", source, exc_info=True)
            outcome = failure(source, f"{source}: {unexpected(error)}")
    return replace(outcome, warnings=unique([*outcome.warnings, *texts])) if isinstance(outcome, Outcome) else outcome


def unexpected(error: Exception) -> str:
    text = " ".join(str(error).split())
    return f"unexpected {type(error).__name__} ({text}); please report it, with the output of --debug"


def unique(texts: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(texts))


def no_progress(what: str, done: int, total: int) -> None:
    """The default for ``progress``."""
