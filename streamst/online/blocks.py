"""When a regression learns. A day adds little to a long record, so a daily stream's cases are learned in blocks."""

from streamst.fields import Calendar

# A block is at most one part in so many of the record before it.
RECORD_PER_BLOCK = 64


def longest_block(calendar: Calendar, days: int) -> int:
    """The most periods in a block: so many days, a power of two, or one month."""
    return 1 if calendar.frequency == "monthly" else days


def block_ending(age: int, longest: int) -> int:
    """The length of the block that ends with a stream's `age`-th period, or 0 if none does. Lengths double with age.

    >>> [block_ending(age, 8) for age in (1, 128, 129, 130, 260, 9000, 9001)]
    [1, 1, 0, 2, 4, 8, 0]
    """
    length = longest
    while length > 1 and age <= RECORD_PER_BLOCK * length:
        length //= 2
    return 0 if age % length else length
