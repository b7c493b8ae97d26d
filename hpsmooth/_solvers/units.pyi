"""Only other compiled modules use this one, through its C interface."""

__pyx_capi__: dict[str, object]
