"""The paper's Figures 1 and 2, run again. docs/paper.md says what they show."""

from teamrl.figures.reproduction import reproduce

__all__ = ["reproduce"]
