"""Lets a torchvision that was built for CUDA be imported beside the CPU build of torch. Changes only this environment.

vLLM imports torchvision for checkpoints with a vision tower, though text needs none of it. Its compiled operators do
not load here, and the import fails only because it refers to two of them. Declaring those is enough.
"""

import importlib.util
from pathlib import Path

DECLARATIONS = """

# Added by lmrl's install script.
for _name in ("nms", "qnms"):
    if not hasattr(torch.ops.torchvision, _name):
        torch.library.define(f"torchvision::{_name}", "(Tensor dets, Tensor scores, float iou_threshold) -> Tensor")
"""

if __name__ == "__main__":
    package = importlib.util.find_spec("torchvision")
    assert package and package.origin
    extension = Path(package.origin).with_name("extension.py")
    if DECLARATIONS not in (source := extension.read_text()):
        extension.write_text(source + DECLARATIONS)
