"""Compose a command's configuration with Hydra, and run it once or as a sweep."""

import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, cast
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from greenop.cli import sweeps
from greenop.cli.overrides import prepared
from greenop.errors import InputError, listing

Config = dict[str, Any]


def config_folder() -> Path:
    """Inside the package when it is installed from a wheel, and at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def _ranks_per_node(devices: object) -> int:
    if not isinstance(devices, int) or devices < 1:
        raise InputError(f"A cluster job needs a number for trainer.devices, not {devices!r}.")
    return devices


def _explained(error: Exception, command: str) -> str:
    text = str(error).strip()
    if match := re.match(r"Could not override '([^']+)'", text):
        return f"greenop {command} has no setting {match[1]} here. See --help, or list them all with --cfg job."
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"{group} must be one of {listing(error.options, 20)}, not {name!r}."
    return " ".join(re.split(r"\n\s*(?:Config search path|See https|full_key)", text)[0].split())


def dispatch(command: str, arguments: Sequence[str]) -> int:
    flags, overrides = prepared(command, arguments)
    OmegaConf.register_new_resolver("ranks_per_node", _ranks_per_node, replace=True)
    try:
        sweep = sweeps.Sweep.begin(command, overrides, wanted=bool({"-m", "--multirun"} & set(flags)))

        def task(composed: DictConfig) -> float:
            def run(**changes: Any) -> Any:
                config = cast(Config, OmegaConf.to_container(composed, resolve=True))
                return import_module(f"greenop.cli.{command}").run(config | changes)

            job = HydraConfig.get()
            return sweep.run_job(job, run) if job.mode == RunMode.MULTIRUN else run()

        # With this set, Hydra lets errors through and does not print them with advice of its own.
        with patch.dict(os.environ, HYDRA_FULL_ERROR="1"), patch.object(sys, "argv", ["greenop", *flags, *overrides]):
            hydra.main(str(config_folder()), command, version_base="1.3")(task)()
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explained(error, command)) from None
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}." if error.filename else str(error)) from error
    return sweep.finish()
