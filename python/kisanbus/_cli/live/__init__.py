"""The live view that `poll` and `demo` show on a terminal."""

from kisanbus._cli.live.screen import show

__all__ = ["show"]
