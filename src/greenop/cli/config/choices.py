"""What conf/ offers, and the nearest of it to a mistyped word. --help uses this, so it imports nothing heavy."""

from collections.abc import Iterable
from difflib import SequenceMatcher
from pathlib import Path

_ALIKE = 0.66  # out for output, or two letters swapped in three


def config_folder() -> Path:
    """Inside the package when it is installed from a wheel, and at the top of a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (config_folder() / group).glob("*.yaml"))


def closest(word: str, known: Iterable[str]) -> list[str]:
    """The best matches, if any is good. A key also matches by its last part, as trainer.max_steps does max_steps."""
    word = word.lower().replace("-", "_")
    last = word.rpartition(".")[2]

    def likeness(name: str) -> float:
        name = name.lower().replace("-", "_")
        whole, end = (SequenceMatcher(None, *pair).ratio() for pair in ((word, name), (last, name.rpartition(".")[2])))
        # Keys of one group share their start, which says nothing about the rest.
        return max(whole if end > 0.4 or "." not in word else 0, 0.9 * end)

    scores = {name: likeness(name) for name in known}
    best = max([_ALIKE, *scores.values()])
    return sorted(name for name, score in scores.items() if score == best)[:3]


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence to add to a refusal, or nothing."""
    found = [name for name in closest(word, known) if name != word]
    return f" Did you mean {' or '.join(found)}?" if found else ""
