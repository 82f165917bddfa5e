"""An operator as plain matrices, for programs that have no greenop: NumPy, MATLAB, PyTorch and ONNX."""
