"""Prices that need no numerical method."""

from .method import ClosedForm as ClosedForm
