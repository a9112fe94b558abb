"""The import path under which `Gate` was released."""

from .race.gate import Gate

__all__ = ["Gate"]
