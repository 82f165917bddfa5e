"""Where a run's curves and results go besides its folder: nowhere, or to Weights & Biases."""

import netrc
import os
import shlex
import sys
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from greenop.cli.runs.folder import CHECKPOINT, HISTORY, read_history
from greenop.errors import require
from greenop.io.atomic import write_file
from greenop.io.writers import write_csv

_PATIENCE = 20  # seconds to wait for the server before going offline
_RUN_ID = Path("checkpoints", "wandb_id")
_STEP = "trainer/global_step"
_FIRST_COLUMNS = ("step", "seconds", "loss", "val_mse")


def _identity(row: Mapping[str, Any]) -> tuple[str, ...]:
    """What tells a row from the others, be it in memory or read from history.csv."""
    names = ("step",) if row.get("loss", "") != "" else ("search_step", "held_out_error", "terms")
    return tuple(str(row.get(name, "")) for name in names)


class Tracker:
    """Keeps history.csv up to date, and `run` too if there is one, which has been `sent` some rows already."""

    def __init__(self, folder: Path, run: Any = None, sent: Sequence[Mapping[str, Any]] = ()) -> None:
        self.folder, self.run, self.sent, self.known = folder, run, set(map(_identity, sent)), 0

    def update(self, history: Sequence[Mapping[str, Any]]) -> None:
        if len(history) == self.known:
            return
        if len(history) < self.known:  # the networks train a second time, without some samples
            self.sent = set(map(_identity, history))
        names = dict.fromkeys(name for row in history for name in row)
        header = [*(name for name in _FIRST_COLUMNS if name in names), *(n for n in names if n not in _FIRST_COLUMNS)]
        if history:
            write_csv(self.folder / HISTORY, header, ([row.get(name, "") for name in header] for row in history))
        for row in history if self.run else ():
            if _identity(row) not in self.sent:
                self.sent.add(_identity(row))
                self.run.log({_STEP if name == "step" else name: value for name, value in row.items()})
        self.known = len(history)

    def conclude(self, metrics: Mapping[str, Any], pictures: Mapping[str, bytes], operator: Path) -> None:
        if self.run is None:
            return
        import wandb

        figures = {
            f"{split}/{name}": value
            for split in ("train", "validation", "test")
            for name, value in metrics.get(split, {}).items()
        }
        for name, picture in pictures.items():
            write_file(path := self.folder / "pictures" / f"{name}.png", picture)
            figures[f"report/{name}"] = wandb.Image(str(path))
        self.run.log(figures)
        summary = {name: value for name, value in metrics.items() if isinstance(value, int | float)}
        self.run.summary.update(summary | {name: metrics[name] for name in ("verdict", "equation") if metrics[name]})
        artifact = wandb.Artifact(f"operator-{self.run.id}", type="model")
        artifact.add_file(str(operator))
        self.run.log_artifact(artifact)


def _logged_in() -> bool:
    """Looks where wandb does. Asking wandb itself would prompt, or call the server."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    import wandb

    host = urlparse(os.environ.get("WANDB_BASE_URL") or wandb.Settings().base_url).netloc
    names = [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]
    with suppress(OSError, StopIteration, UnicodeError, netrc.NetrcParseError):
        path = next(path for name in names if (path := Path(name).expanduser()).exists())
        login = netrc.netrc(path).authenticators(host)
        return bool(login and login[2])
    return False


def _already_sent(folder: Path, resume: bool) -> list[dict[str, str]]:
    """The rows that the wandb run of a resumed job has: history.csv is written along with it."""
    return read_history(folder) if resume and (folder / CHECKPOINT).exists() and (folder / _RUN_ID).exists() else []


def _start(folder: Path, config: Mapping[str, Any]) -> Any:
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    options, stored = config["logger"], folder / _RUN_ID
    mode = os.environ.get("WANDB_MODE", "auto") if options["mode"] == "auto" else options["mode"]
    require(
        mode in ("auto", "online", "offline", "disabled"), f"logger.mode must be auto, online or offline, not {mode!r}."
    )
    if mode in ("auto", "online"):  # with no login, wandb would ask for one
        mode = "online" if _logged_in() else "offline"
    if not (config["resume"] and stored.exists()):
        write_file(stored, uuid.uuid4().hex[:12])

    def start(mode: Any) -> Any:
        return wandb.init(
            project=options["project"],
            entity=options["entity"],
            group=options["group"] or config.get("sweep", {}).get("name"),
            tags=[str(tag) for tag in options["tags"]],
            name=folder.resolve().name,
            id=stored.read_text(),
            resume="allow" if mode == "online" else None,
            dir=folder,
            config=dict(config),
            settings=wandb.Settings(
                mode=mode, init_timeout=_PATIENCE, finish_timeout=15 * _PATIENCE, silent=True, console="off"
            ),
        )

    try:
        return start(mode)
    except wandb.Error as error:
        require(mode == "online", f"wandb could not start: {error}")
        print(
            f"greenop: warning: wandb could not go online ({str(error).splitlines()[0]}), so it runs offline.",
            file=sys.stderr,
        )
        wandb.teardown()
        return start("offline")


@contextmanager
def tracking(folder: Path, config: Mapping[str, Any]) -> Iterator[Tracker]:
    if config["logger"]["name"] != "wandb":
        yield Tracker(folder)
        return
    sent = _already_sent(folder, config["resume"])
    run, status = _start(folder, config), 1
    run.define_metric("*", step_metric=_STEP)
    run.define_metric("held_out_error", step_metric="search_step")
    where = (
        f"wandb is offline. To upload this run: wandb login && wandb sync {shlex.quote(str(Path(run.dir).parent))}"
        if run.offline
        else f"wandb: {run.url}"
    )
    try:
        yield Tracker(folder, run, sent)
        status = 0
    finally:
        run.finish(exit_code=status)  # or the next job of a sweep would join this run
        print(where, flush=True)
