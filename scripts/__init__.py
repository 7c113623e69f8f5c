"""The ``qcodesign`` command: one module for each subcommand."""

__all__: list[str] = []
