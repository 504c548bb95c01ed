"""Run folders: writing them safely, and reading them back."""

from teamrl.runs.saved import SavedPolicy, load_run

__all__ = ["SavedPolicy", "load_run"]
