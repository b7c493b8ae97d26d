"""Only other compiled modules use this one, through its C interface."""

from typing_extensions import disjoint_base

@disjoint_base
class Stepper:
    def __init__(self, *arguments: object) -> None: ...
