"""Reading ONNX. The onnx package is imported only when a file is read."""
