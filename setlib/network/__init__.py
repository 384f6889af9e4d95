"""ReLU networks: reading them and their properties from files, and verifying them."""

from setlib.network._network import Network
from setlib.network._onnx.graph import load
from setlib.network._property import Property
from setlib.network._verify import Verdict, verify
from setlib.network._vnnlib import load_property

__all__ = ["Network", "Property", "Verdict", "load", "load_property", "verify"]
