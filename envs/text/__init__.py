"""Reads the parts of a problem or response that readers and graders both need: boxes, choices and formulas."""
