"""A study: what is predicted, what is uncertain, and what the lab can do."""

from fevaldesign.study.study import Study

__all__ = ["Study"]
