from typing import final

from typing_extensions import disjoint_base

__pyx_capi__: dict[str, object]

@final
class Prior:
    def __init__(self, *arguments: object) -> None: ...

@disjoint_base
class Stages: ...

@disjoint_base
class Recursion:
    def __init__(self, *arguments: object) -> None: ...
