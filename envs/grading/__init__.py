"""Decides whether a response gives a gold answer."""

from .grader import Grader, GradingOptions

__all__ = ["Grader", "GradingOptions"]
