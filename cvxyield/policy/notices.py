"""What a policy has warned of."""

from __future__ import annotations

import warnings


class Notices:
    """Each message is issued once, and kept."""

    def __init__(self) -> None:
        self.messages: tuple[str, ...] = ()

    def warn(self, message: str) -> None:
        if message not in self.messages:
            self.messages += (message,)
            warnings.warn(message, stacklevel=2)
