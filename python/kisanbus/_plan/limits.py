"""What a device lets one request do."""

from msgspec import Struct


class Limits(Struct, frozen=True, kw_only=True):
    """`forbidden` runs are (table, first, end): no request touches one, except to read a channel
    that lies in it, alone. No request holds both the address of a barrier and the one before it.
    `missing` runs are values that the device has refused; they are read apart from the rest.
    """

    max_registers: int = 125
    max_bits: int = 2000
    max_write: int = 123
    bridge_gaps: bool = True
    forbidden: tuple[tuple[str, int, int], ...] = ()
    barriers: tuple[tuple[str, int], ...] = ()
    missing: frozenset[tuple[str, int, int]] = frozenset()
    write_functions: frozenset[int] = frozenset({5, 6, 15, 16, 22})
