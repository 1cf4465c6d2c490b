"""Decides whether a response gives a gold answer. `verdict.py` lists the stages and their rules."""

from .grader import Grader, GradingOptions

__all__ = ["Grader", "GradingOptions"]
