"""The largest inputs that are accepted. Each is checked before memory is taken for it."""

from cvxjko.errors import InputError

MAX_POINTS = 1_000_000
MAX_PIXELS = 1024 * 1024
MAX_SIDES = 10_000
MAX_FILE_BYTES = 256 * 2**20
MAX_INTERACTING_POINTS = 1_000
MAX_FORMULA_LENGTH = 2_000
MAX_FORMULA_DEPTH = 40
MAX_WRITTEN_PAIRS = 25_000


def require_at_most(count: int, limit: int, what: str) -> None:
    """Refuse `count` of `what` (a plural, such as "points") when it is past `limit`."""
    if count > limit:
        raise InputError(f"{count:,} {what} is more than the limit of {limit:,}")
