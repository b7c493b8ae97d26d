"""Only other compiled modules use this one, through its C interface."""

from typing import final

from hpsmooth.linalg._riccati import Riccati

@final
class RiccatiMoments(Riccati): ...
