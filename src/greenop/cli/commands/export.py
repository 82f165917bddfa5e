"""`greenop export`."""

from pathlib import Path

from greenop.cli.config.settings import Config
from greenop.cli.data.loading import load_operator
from greenop.errors import require
from greenop.operator.export.files import format_of
from greenop.operator.tabulate import tabulated


def run(config: Config) -> None:
    require(config["out"], "Name the file to write: out=op.npz, out=op.mat or out=op.onnx.")
    out = Path(str(config["out"])).expanduser()
    kind, source = format_of(out), config["mesh"]["path"]
    require(
        not source or Path(str(source)).expanduser().resolve() != out.resolve(),
        f"out={out} would overwrite the mesh. Choose another.",
    )
    operator, _ = load_operator(config)
    affine = tabulated(operator, config["at"], "flux" in operator.directions, kind.most_bytes)
    kind.write(affine, out)
    rows = (
        f"{len(affine.free)} free nodes" if affine.at is None else f"{len(affine.at)} probe{'s' * (len(affine.at) > 1)}"
    )
    size = f"{out.stat().st_size / 1e6:.3g} MB of {affine.offset.dtype}"
    print(f"Wrote {out} ({size}): u at {rows}, from {', '.join(affine.matrices)}")
