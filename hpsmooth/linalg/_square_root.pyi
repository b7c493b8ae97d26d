"""Only other compiled modules use this one, through its C interface."""

from typing_extensions import disjoint_base

from hpsmooth.linalg._stages import Recursion

@disjoint_base
class SquareRoot(Recursion):
    def __init__(self, *arguments: object) -> None: ...
