"""The sizes beyond which input is refused. docs/reference/spec.md lists them."""

MAX_HIDDEN_UNITS = 100_000
MAX_CIRCUIT_UNITS = 1_500
MAX_STATES = 2_000
MAX_SPEC_BYTES = 2_000_000
MAX_EVENTS = 100_000  # in one run
MAX_MEMORY_ORDER = 256
