"""The `hivjax` command. Each command's module imports its work inside the function, so that help is quick."""

from hivjax.cli.app import main

__all__ = ["main"]
