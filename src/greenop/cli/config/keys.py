"""The keys that a command takes."""

from collections.abc import Iterator, Sequence
from typing import Any

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from greenop.cli.config.choices import config_folder, options


def _flattened(section: Any, prefix: str = "") -> Iterator[str]:
    for key, value in section.items():
        yield from _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [f"{prefix}{key}"]


def known_keys(command: str, arguments: Sequence[str]) -> list[str]:
    """Its groups, and the keys that there are with the options that `arguments` choose, such as model=fno."""
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        choices = compose(command, return_hydra_config=True).hydra.runtime.choices
        groups = [group for group in choices if not group.startswith("hydra")]
        chosen = {f"{group}={name}" for group in groups for name in options(group)}
        config = compose(command, [word for word in arguments if word in chosen])
    return [*groups, *_flattened(OmegaConf.to_container(config))]
