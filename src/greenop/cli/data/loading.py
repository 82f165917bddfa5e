"""What predict, evaluate and inspect share: the operator, and users' files matched to its mesh."""

from dataclasses import replace
from pathlib import Path

import torch

from greenop.cli.config.settings import Config, field_names, print_notes, switch
from greenop.errors import InputError, require
from greenop.io import datasets
from greenop.io.fields import Frame
from greenop.io.formats.detect import read_raw
from greenop.io.matching import Foreign, Layout, Matcher
from greenop.io.meshes import clean
from greenop.io.names import Names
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


def names_for(operator: Operator, config: Config) -> Names:
    names = field_names(config["data"], contents_of(operator).fields)
    return replace(names, complex=True) if operator.complex else names


def frames_on(operator: Operator, source: object, config: Config) -> list[Frame]:
    names, skip = names_for(operator, config), switch(config["data"]["skip_foreign"], "data.skip_foreign")
    try:
        found = open_source(str(source), operator.mesh, names, None, False, skip, "test", operator.components)
    except Foreign as error:
        raise InputError(f"{error} For another mesh of the same domain, add mesh.path=FILE.") from None
    print_notes(found)
    return found.frames


def test_samples(operator: Operator, config: Config) -> Samples:
    model, frames = contents_of(operator).model, frames_on(operator, config["data"]["test"], config)
    flux_nodes = model.domain.nodes["flux"] if model.domain.mixed else None
    samples = datasets.to_samples(frames, names_for(operator, config), flux_nodes, operator.components)
    return datasets.of_kind(samples, operator.complex)[: model.scored]
