"""An operator as an ONNX graph. ONNX cannot multiply complex numbers, so they get a last axis (real, imaginary)."""

import json
from typing import Any, BinaryIO

import numpy as np

from greenop import __version__
from greenop.operator.export.affine import AffineMap

_OPSET, _IR_VERSION = 13, 7  # old enough for the runtimes of controllers and of MATLAB


def write_onnx(affine: AffineMap, file: BinaryIO) -> None:
    from onnx import helper, numpy_helper

    nodes, pair = [], (2,) if affine.complex else ()
    constants = {"offset": affine.offset, "shape": np.array([-1, *affine.output_shape, *pair], np.int64)}

    def apply(kind: str, inputs: list[str], output: str, **attributes: int) -> str:
        nodes.append(helper.make_node(kind, inputs, [output], **attributes))  # type: ignore[arg-type]
        return output

    def port(name: str, shape: tuple[int, ...]) -> Any:
        kind = helper.np_dtype_to_tensor_dtype(affine.offset.dtype)
        return helper.make_tensor_value_info(name, kind, ["batch", *shape, *(() if name == "loads" else pair)])

    u = "offset"
    for name, matrix in affine.matrices.items():
        constants |= {f"{name}_entries": affine.entries(name), f"{name}_matrix": matrix}
        apply("Gather", [apply("Flatten", [name], f"{name}_flat"), f"{name}_entries"], f"{name}_read", axis=1)
        u = apply("Gemm", [f"{name}_read", f"{name}_matrix", u], f"with_{name}", transB=1)
    if (order := affine.order) is not None:
        constants["order"] = order
        u = apply("Gather", [apply("Concat", [u, "g_read"], "unsorted", axis=1), "order"], "sorted", axis=1)
    apply("Reshape", [u, "shape"], "u")
    # Beside f, g is an input even where there is no Dirichlet boundary, so that every such operator is called alike.
    names = ["f", "g", *affine.matrices] if "f" in affine.matrices and not len(affine.entries("g")) else affine.matrices
    inputs = [port(name, affine.input_shape(name)) for name in dict.fromkeys(names)]
    tensors = [numpy_helper.from_array(values, name) for name, values in constants.items()]
    model = helper.make_model(
        helper.make_graph(nodes, "greenop", inputs, [port("u", affine.output_shape)], tensors),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="greenop",
        producer_version=__version__,
    )
    if affine.columns:
        helper.set_model_props(model, {"loads": json.dumps(affine.columns)})
    file.write(model.SerializeToString())
