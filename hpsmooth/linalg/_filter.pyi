"""Only other compiled modules use this one, through its C interface."""

from typing_extensions import disjoint_base

from hpsmooth.linalg._square_root import SquareRoot

@disjoint_base
class Filter(SquareRoot):
    def __init__(self, *arguments: object) -> None: ...
