"""`greenop export`."""

from pathlib import Path

from greenop.cli.config.overrides import split_commas
from greenop.cli.config.settings import Config
from greenop.cli.data.loading import load_operator
from greenop.errors import require
from greenop.operator.export.files import format_of
from greenop.operator.operator import contents_of
from greenop.operator.tabulate import tabulated, usual_fields


def _names(value: object) -> list[str]:
    """From a list, one name, or none. A list that was typed comes as text, since a name may hold any character."""
    if isinstance(value, str) and value.startswith("[") and value.endswith("]"):
        value = [name.strip().strip("'\"") for name in split_commas(value[1:-1]) if name.strip()]
    if isinstance(value, list):
        return [str(name) for name in value]
    return [] if value is False or str(value).lower() == "none" else [str(value)]


def run(config: Config) -> None:
    require(config["out"], "Name the file to write: out=op.npz, out=op.mat or out=op.onnx.")
    out = Path(str(config["out"])).expanduser()
    kind, source = format_of(out), config["mesh"]["path"]
    require(
        not source or Path(str(source)).expanduser().resolve() != out.resolve(),
        f"out={out} would overwrite the mesh. Choose another.",
    )
    operator, _ = load_operator(config)
    contents = contents_of(operator)
    columns = list(contents.columns) if config["loads"] is None else _names(config["loads"])
    fields = usual_fields(contents, columns) if config["fields"] is None else _names(config["fields"])
    affine = tabulated(contents, config["at"], fields, columns, kind.most_bytes)
    kind.write(affine, out)
    if affine.at is not None:
        rows = "1 probe" if len(affine.at) == 1 else f"{len(affine.at)} probes"
    else:
        rows = f"{len(affine.free)} {'nodes' if affine.order is None else 'free nodes'}"
    inputs = [f"loads ({', '.join(columns)})" if name == "loads" else name for name in affine.matrices]
    size = f"{out.stat().st_size / 1e6:.3g} MB of {affine.offset.dtype}"
    print(f"Wrote {out} ({size}): u at {rows}, from {', '.join(inputs)}")
