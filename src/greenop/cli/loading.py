"""What predict, evaluate and inspect share: the operator, and users' files matched to its mesh."""

from pathlib import Path

import torch

from greenop.cli.settings import Config, field_names, switch
from greenop.errors import InputError, require
from greenop.io import datasets
from greenop.io.fields import Frame
from greenop.io.formats.detect import read_raw
from greenop.io.matching import Foreign, Layout, Matcher
from greenop.io.meshes import clean
from greenop.io.reading import open_source
from greenop.io.samples import Samples
from greenop.operator.operator import Operator, contents_of, load


def load_operator(config: Config) -> tuple[Operator, Layout]:
    """The operator, moved to `mesh.path` if that is another mesh, and the node order to write results in."""
    require(config["operator"], "Name the operator: operator=RUN, a run folder or its operator.safetensors.")
    require(config["data"]["dirichlet"] is None, "data.dirichlet is fixed in training. The operator remembers it.")
    operator, section = load(str(config["operator"])), config.get("mesh", {})
    layout = Layout.of(operator.mesh)
    if section.get("path"):
        raw = read_raw(Path(str(section["path"])).expanduser())
        try:
            layout = Matcher(operator.mesh).layout(raw)
        except Foreign:
            operator = operator.on(clean(raw, section["merge"]))
            layout = Matcher(operator.mesh).layout(raw)
    if config["device"] != "cpu":
        try:
            torch.zeros(0, device=config["device"])
        except (RuntimeError, AssertionError, TypeError) as error:
            raise InputError(f"device={config['device']} cannot be used: {str(error).splitlines()[0]}") from None
        operator = operator.to(config["device"])
    return operator, layout


def frames_on(operator: Operator, source: object, config: Config) -> list[Frame]:
    names = field_names(config["data"], contents_of(operator).fields)
    skip = switch(config["data"]["skip_foreign"], "data.skip_foreign")
    try:
        return open_source(str(source), operator.mesh, names, None, False, skip, "test", operator.components).frames
    except Foreign as error:
        raise InputError(f"{error} For another mesh of the same domain, add mesh.path=FILE.") from None


def test_samples(operator: Operator, config: Config) -> Samples:
    contents, frames = contents_of(operator), frames_on(operator, config["data"]["test"], config)
    domain, names = contents.model.domain, field_names(config["data"], contents.fields)
    samples = datasets.to_samples(frames, names, domain.nodes["flux"] if domain.mixed else None, operator.components)
    return samples[: contents.model.scored]
