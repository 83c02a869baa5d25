"""The package's error and warning."""


class EDPECError(ValueError):
    """A request that cannot be served. The message names the cause and the remedy."""


class EDPECWarning(UserWarning):
    """A result or a model that needs a second look before it is trusted."""
