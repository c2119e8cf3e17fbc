"""The library's own exceptions."""


class EmbeddingError(ValueError):
    """No exact plan was found. The message lists each attempt and what to change."""


class SizeLimitError(MemoryError):
    """An array is too large for an index or a library, however much memory is free."""


class BackendUnavailableError(ImportError):
    """A back end that was asked for by name cannot run here. The message says what to install."""
