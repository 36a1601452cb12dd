"""The layout of the arrays that Python and the loop share.

A *position* counts a partition's rows from 0. A value is a float, stored by its bits in an int64;
NaN is NULL, and text is a code. To change a number here needs a new version of the saved state.
"""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]

NULL = int(np.float64("nan").view(np.int64))
NO_LIMIT = 1 << 62
NO_TIME = -NO_LIMIT
SPREAD = 0x2545F4914F6CDD1D  # An odd multiplier for hashing.

# A row's record: these cells, then its values, then the registers of the path that took the row.
TIME = 0
FITS = 1  # Bit v is set if the row passes the row-local terms of variable v.
CHOICE = 2  # The move that took the row, times LABELS, plus the label it gave.
FIRST_VALUE = 3
LABELS = 64
GAP = 62  # The label of a row in a `->` gap. Its bit in FITS is always set.

# A partition's row in the table of partitions.
ORIGIN = 0  # The cell at which the record of position 0 would be.
KEEP = 1  # Rows before this position are no longer needed.
COUNT = 2
ROOM = 3  # Records are reserved up to this position.
START = 4  # Where the current attempt begins.
CURSOR = 5  # The position that the attempt tries to take next.
MOVE = 6  # The move that it tries next, or NO_ATTEMPT.
MATCHES = 7
COVERED = 8  # Rows before this position were part of a match.
CLOSER = 9  # No row between START and here can be a match's last.
DEBT = 10  # Steps taken beyond the allowance of the rows passed.
LAST_TIME = 11
PARTITION_WIDTH = 12
NO_ATTEMPT = -1

# A state's row in the table of states. Its moves are a range of the table of moves.
FIRST_MOVE, END_MOVE, ACCEPTS, LABEL, FORBIDDEN, EXCLUDED, WATCHING, REMEMBERED = range(8)
# A move's row.
SOURCE, TARGET = range(2)
# Routine v tests label v in DEFINE. Routine MEASURING + v counts a row of label v in MEASURES.
MEASURING = LABELS
RUNNING_ROUTINE = 2 * LABELS
FINAL_ROUTINE = 2 * LABELS + 1

# An output row: these cells, then the values that the measures read. An unmatched row has no end.
# The ROW_ cells are from the record of its own row, which for a whole match is the first.
OWNER, MATCH_START, MATCH_END, ROW_TIME, ROW_CHOICE, ROW_VALUE, FIRST_LEAF = range(7)

# The counters of one call.
AT = 0  # The place in the list of active partitions.
WRITTEN = 1  # Rows of output.
STEPS = 2  # Rows taken by attempts.
MEMO_SLOT = 3  # The partition that the memo is about.
GENERATION = 4  # Memo entries of any other generation are free.
ENTRIES = 5
LOWEST, HIGHEST = 6, 7  # The positions that entries can have.
CUT = 8  # The first position at which a window cut a search short, or -1.
MAY_GROW = 9
PAUSE_AT = 10  # The search pauses once STEPS is beyond this.
# What a paused attempt knew of its own work. FURTHEST is -1 if none is paused.
FURTHEST, NEAREST, STEPS_SINCE_FURTHEST = 11, 12, 13
COUNTERS = 14

SKIP_PAST_LAST_ROW, SKIP_TO_NEXT_ROW, SKIP_TO_FIRST, SKIP_TO_LAST = range(4)


class Status(IntEnum):
    PROCEED = auto()
    MATCHED = auto()
    FAILED = auto()
    WAITING = auto()
    OUTPUT_FULL = auto()
    MEMO_FULL = auto()
    TOO_MUCH_WORK = auto()
    SKIP_FINDS_NO_ROW = auto()
    SKIP_STANDS_STILL = auto()
    PAUSED = auto()


class Op(IntEnum):
    """The instructions of a stack machine. Each has four arguments, mostly unused."""

    SCAN = 0  # a Scan, how many values it takes
    CONSTANT = auto()  # the value
    LOAD = auto()  # register with a position (-1: the current), shift, cell, value if no row
    LABEL = auto()  # register with a position, shift
    POSITION = auto()
    MATCH_NUMBER = auto()
    REGISTER = auto()  # register
    STORE = auto()  # register
    ACCUMULATE = auto()  # register, whether the values are text, binary instruction
    CHOOSE = auto()
    DISTANCE = auto()

    # Binary. The second argument says whether the values are text.
    AND = auto()
    OR = auto()
    COALESCE = auto()
    EQUAL = auto()
    LESS = auto()
    GREATER = auto()
    LEAST = auto()
    GREATEST = auto()
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    REMAINDER = auto()
    POWER = auto()
    ATAN2 = auto()
    ROUND = auto()

    # Unary.
    NOT = auto()
    IS_NULL = auto()
    NEGATE = auto()
    ABS = auto()
    SIGN = auto()
    FLOOR = auto()
    CEIL = auto()
    TRUNCATE = auto()
    SQRT = auto()
    EXP = auto()
    LN = auto()
    LOG10 = auto()
    LOG2 = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    ASIN = auto()
    ACOS = auto()
    ATAN = auto()
    RADIANS = auto()
    DEGREES = auto()


class Scan(IntEnum):
    """The questions about a list in DEFINE, whose items lie in the records of the match's rows.

    A *list* is the number of a register with its row's item. The next register has the position of
    the latest row that gave one. A *text* is a list and its separator, or else -1 and a code.
    """

    HAS = auto()  # list, value. NULL is a value like any other.
    ITEM = auto()  # list, index
    EQUAL = auto()  # list, list
    LENGTH = auto()  # text
    ORDER = auto()  # text, text: -1, 0 or 1; or EXTENDS, if the first is the second and more
    LIKE = auto()  # text, each code point of the pattern, END


EXTENDS = 2
END, ANY_ONE, ANY_RUN = -1, -2, -3


class Settings(NamedTuple):
    """A query's constants."""

    width: int  # Cells in a record.
    registers: int  # The last cells of a record.
    within_micros: int
    within_events: int
    first_fits: int  # A match's first row fits one of these labels; likewise its second and third.
    second_fits: int
    third_fits: int
    last_fits: int  # Likewise its last row, or 0 if that is not worth a search.
    shortest: int
    lookback: int  # How many rows before a match can be read.
    all_rows: int
    shows_empty: int
    shows_unmatched: int
    numbers_matches: int  # DEFINE reads MATCH_NUMBER().
    ends_at_deadline: int  # The pattern ends in NOT, and its window is a duration.
    skip: int
    skip_labels: int
    running_leaves: int  # The leaves after these have one value for the whole match.
    leaves: int
    max_partial_matches: int


class Tables(NamedTuple):
    """A compiled query."""

    states: Integers
    moves: Integers
    live: Integers  # By state and register: whether any later test can read the register.
    routines: Integers  # The range of `code` that each routine is.
    code: Integers


class Work(NamedTuple):
    """What one thread needs for one call."""

    counters: Integers
    output: Integers
    memo: Integers
    bank: Integers  # The leaves and registers of MEASURES.
    stack: Floats
    ranks: Floats  # By code: a text's place in alphabetical order. See `Codebook.ranks`.


class View(NamedTuple):
    """The rows that a routine can read."""

    origin: int
    width: int
    rows: int
    closed: int  # No further row will come.
    start: int
    match_number: int
