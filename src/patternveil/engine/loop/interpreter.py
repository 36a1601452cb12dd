"""The stack machine for conditions across rows, and for aggregates.

Its functions agree with those in `query.numeric`, which serve expressions of a single row. They
use `math`, as NumPy's last digit can differ from that of the C library, which machine code calls.
"""

import math

import numpy as np

from patternveil.engine.loop.compiling import inlined, subroutine
from patternveil.engine.loop.layout import (
    ANY_ONE,
    ANY_RUN,
    CHOICE,
    END,
    EXTENDS,
    GAP,
    LABELS,
    NULL,
    Floats,
    Integers,
    Op,
    Scan,
    View,
)
from patternveil.events.globe import EARTH_RADIUS_METRES

FALSE, TRUE, UNDECIDED = 0, 1, -1

# A sum of both infinities is NULL too, but unlike an empty sum it must stay so.
_NO_SUM = NULL + 1
_LARGEST_EXPONENT = math.log(np.finfo(np.float64).max)
_SIN, _COS = Op.SIN.value, Op.COS.value

# A match so far: the cell of position 0's first register, a record's width, its first and last row.
Rows = tuple[int, int, int, int]
# A place in a text: the row of its item, the index of its letter, and that of the item's first
# letter while its separator is being read.
Cursor = tuple[int, int, int]


@inlined
def as_float(bits: int) -> float:
    return np.int64(bits).view(np.float64)


@inlined
def as_bits(value: float) -> int:
    return np.float64(value).view(np.int64)  # type: ignore[return-value]


@subroutine
def run(
    code: Integers,
    span: tuple[int, int],
    cells: Integers,
    view: View,
    position: int,
    labelled: int,
    bank: Integers,
    registers: int,
    stack: Floats,
    ranks: Floats,
) -> int:
    """Run `code[span]` at a position (-1 in an empty match), with registers from `bank[registers]`.

    Rows before `labelled` have their label. A routine that leaves no value is TRUE, and one that
    needs a row which is still to come is UNDECIDED.
    """
    top = 0
    stack[0] = 1.0
    for at in range(span[0], span[1]):
        op, first, second = int(code[at, 0]), code[at, 1], code[at, 2]
        if op == Op.LOAD or op == Op.LABEL:
            anchor = float(position) if first < 0 else as_float(bank[registers + first])
            row = int(anchor) + second if anchor >= 0 else -1
            top += 1
            if op == Op.LABEL:
                label = GAP
                if view.start <= row < labelled:
                    label = cells[view.origin + row * view.width + CHOICE] % LABELS
                stack[top] = np.nan if label == GAP else label
            elif 0 <= row < view.rows:
                stack[top] = as_float(cells[view.origin + row * view.width + code[at, 3]])
            elif row < 0 or view.closed:
                stack[top] = as_float(code[at, 4])
            else:
                return UNDECIDED
        elif op >= Op.NOT:
            stack[top] = _unary(op, stack[top])
        elif op >= Op.AND:
            top -= 1
            stack[top] = _binary(op, stack[top], stack[top + 1], second, ranks)
        elif op == Op.STORE:
            bank[registers + first] = as_bits(stack[top])
            top -= 1
        elif op == Op.ACCUMULATE:
            value, total = stack[top], bank[registers + first]
            top -= 1
            if not np.isnan(value):
                if total != NULL:
                    value = _binary(int(code[at, 3]), as_float(total), value, second, ranks)
                bank[registers + first] = _NO_SUM if np.isnan(value) else as_bits(value)
        elif op == Op.CHOOSE:
            top -= 2
            stack[top] = stack[top + 1] if stack[top] == 1 else stack[top + 2]
        elif op == Op.DISTANCE:
            top -= 3
            stack[top] = _haversine(stack[top], stack[top + 1], stack[top + 2], stack[top + 3])
        else:
            top += 1
            if op == Op.CONSTANT:
                stack[top] = as_float(first)
            elif op == Op.REGISTER:
                stack[top] = as_float(bank[registers + first])
            elif op == Op.POSITION:
                stack[top] = position
            elif op == Op.MATCH_NUMBER:
                stack[top] = view.match_number
            else:
                top -= second
                rows = registers - position * view.width, view.width, view.start, position
                stack[top] = _scan(first, stack, top, bank, rows, ranks)
    return TRUE if stack[top] == 1 else FALSE


@inlined
def _binary(op: int, x: float, y: float, is_text: int, ranks: Floats) -> float:
    if op == Op.AND:
        return 0.0 if x == 0 or y == 0 else x * y
    if op == Op.OR:
        return 1.0 if x == 1 or y == 1 else x * y
    if op == Op.COALESCE:
        return y if np.isnan(x) else x
    if np.isnan(x) or np.isnan(y):
        return np.nan
    if op == Op.EQUAL:
        return 1.0 if x == y else 0.0
    if op <= Op.GREATEST:
        left, right = (ranks[int(x)], ranks[int(y)]) if is_text else (x, y)
        if op <= Op.GREATER:
            return 1.0 if (left < right if op == Op.LESS else left > right) else 0.0
        return x if (left < right) == (op == Op.LEAST) else y
    if op == Op.ADD:
        return x + y
    if op == Op.SUBTRACT:
        return x - y
    if op == Op.MULTIPLY:
        return x * y
    if op == Op.DIVIDE:
        return np.nan if y == 0 else x / y
    return _rare_binary(op, x, y)


@subroutine
def _rare_binary(op: int, x: float, y: float) -> float:
    if op == Op.REMAINDER:
        return float(np.fmod(x, y))
    if op == Op.POWER:
        return float(np.float64(x) ** y)
    if op == Op.ATAN2:
        return math.atan2(x, y)
    scale = np.float64(10) ** np.trunc(y)
    if abs(x) * scale >= 2.0**52:
        return x
    return float(np.copysign(np.floor(abs(x) * scale + 0.5) / scale, x))


@inlined
def _unary(op: int, x: float) -> float:
    if op == Op.NOT:
        return 1 - x
    if op == Op.IS_NULL:
        return 1.0 if np.isnan(x) else 0.0
    if op == Op.NEGATE:
        return -x
    return abs(x) if op == Op.ABS else _rare_unary(op, x)


@subroutine
def _rare_unary(op: int, x: float) -> float:
    if op == Op.SIGN:
        x = np.sign(x)
    elif op == Op.FLOOR:
        x = np.floor(x)
    elif op == Op.CEIL:
        x = np.ceil(x)
    elif op == Op.TRUNCATE:
        x = np.trunc(x)
    elif op == Op.SQRT:
        x = np.sqrt(x)
    elif op == Op.EXP:
        x = np.inf if x > _LARGEST_EXPONENT else math.exp(x)
    elif op <= Op.LOG2 and x <= 0:
        x = np.nan
    elif op == Op.LN:
        x = math.log(x)
    elif op == Op.LOG10:
        x = math.log10(x)
    elif op == Op.LOG2:
        x = math.log2(x)
    elif (op <= Op.TAN and np.isinf(x)) or (Op.ASIN <= op <= Op.ACOS and abs(x) > 1):
        x = np.nan
    elif op == Op.SIN:
        x = math.sin(x)
    elif op == Op.COS:
        x = math.cos(x)
    elif op == Op.TAN:
        x = math.tan(x)
    elif op == Op.ASIN:
        x = math.asin(x)
    elif op == Op.ACOS:
        x = math.acos(x)
    elif op == Op.ATAN:
        x = math.atan(x)
    else:
        x = np.radians(x) if op == Op.RADIANS else np.degrees(x)
    return x


@subroutine
def _haversine(lon_a: float, lat_a: float, lon_b: float, lat_b: float) -> float:
    north = _rare_unary(_SIN, np.radians(lat_b - lat_a) / 2)
    east = _rare_unary(_SIN, np.radians(lon_b - lon_a) / 2)
    shrinking = _rare_unary(_COS, np.radians(lat_a)) * _rare_unary(_COS, np.radians(lat_b))
    share = north * north + shrinking * (east * east)
    return 2 * EARTH_RADIUS_METRES * math.asin(np.sqrt(np.minimum(share, 1.0)))


@subroutine
def _scan(kind: int, stack: Floats, at: int, cells: Integers, rows: Rows, texts: Floats) -> float:
    """Its arguments begin at `stack[at]`."""
    items, given = int(stack[at]), stack[at + 1]
    if kind == Scan.HAS:
        row = _latest(cells, rows, items, rows[3])
        while row >= 0:
            item = _item(cells, rows, items, row)
            if item == given or (np.isnan(item) and np.isnan(given)):
                return 1.0
            row = _latest(cells, rows, items, row - 1)
        return 0.0
    if np.isnan(given):
        return np.nan
    if kind == Scan.ITEM:
        row = rows[2] - 1 if given > 0 else rows[3] + 1
        while abs(given) >= 1:
            if given > 0:
                row, given = _following(cells, rows, items, row), given - 1
            else:
                row, given = _latest(cells, rows, items, row - 1), given + 1
            if row < 0:
                break
            if given == 0:
                return _item(cells, rows, items, row)
        return np.nan
    if kind == Scan.EQUAL:
        return _are_equal(cells, rows, items, int(given))
    return _spelt(kind, stack, at, cells, rows, texts)


@inlined
def _item(cells: Integers, rows: Rows, items: int, row: int) -> float:
    return as_float(cells[rows[0] + row * rows[1] + items])


@inlined
def _latest(cells: Integers, rows: Rows, items: int, row: int) -> int:
    """The last row up to this one that gave an item, or -1."""
    found = _item(cells, rows, items + 1, row) if row >= rows[2] else np.nan
    return int(found) if found >= 0 else -1


@inlined
def _following(cells: Integers, rows: Rows, items: int, row: int) -> int:
    for later in range(row + 1, rows[3] + 1):
        if _item(cells, rows, items + 1, later) == later:
            return later
    return -1


@inlined
def _are_equal(cells: Integers, rows: Rows, items: int, others: int) -> float:
    row, other = _latest(cells, rows, items, rows[3]), _latest(cells, rows, others, rows[3])
    if row < 0 or other < 0:
        return np.nan
    verdict = 1.0
    while row >= 0 and other >= 0:
        x, y = _item(cells, rows, items, row), _item(cells, rows, others, other)
        if np.isnan(x) or np.isnan(y):
            verdict = np.nan
        elif x != y:
            return 0.0
        row, other = _latest(cells, rows, items, row - 1), _latest(cells, rows, others, other - 1)
    return verdict if row == other else 0.0


@inlined
def _spelt(kind: int, stack: Floats, at: int, cells: Integers, rows: Rows, texts: Floats) -> float:
    letter, cursor = _read(stack, at, cells, rows, texts, _opened(stack, at, rows, texts))
    if kind == Scan.LENGTH:
        length = 0.0
        while letter != END:
            letter, cursor = _read(stack, at, cells, rows, texts, cursor)
            length += 1
        return length
    if kind == Scan.ORDER:
        if np.isnan(stack[at + 3]):
            return np.nan
        there = _opened(stack, at + 2, rows, texts)
        while True:
            other, there = _read(stack, at + 2, cells, rows, texts, there)
            if other == END:
                return 0.0 if letter == END else EXTENDS
            if letter != other:
                return -1.0 if letter < other else 1.0
            letter, cursor = _read(stack, at, cells, rows, texts, cursor)
    # On a mismatch, the pattern's latest % takes one more letter.
    wanted, after_run, resume = at + 2, -1, cursor
    while True:
        if stack[wanted] == ANY_RUN:
            wanted, after_run, resume = wanted + 1, wanted + 1, cursor
            if stack[wanted] == END:
                return 1.0
        elif letter == END:
            return 1.0 if stack[wanted] == END else 0.0
        elif stack[wanted] == letter or stack[wanted] == ANY_ONE:
            wanted += 1
            letter, cursor = _read(stack, at, cells, rows, texts, cursor)
        elif after_run < 0:
            return 0.0
        else:
            letter, cursor = _read(stack, at, cells, rows, texts, resume)
            wanted, resume = after_run, cursor


@inlined
def _first_letter(texts: Floats, code: float) -> int:
    return int(texts[len(texts) - 1 - int(code)])


@inlined
def _opened(stack: Floats, at: int, rows: Rows, texts: Floats) -> Cursor:
    if stack[at] < 0:
        return rows[3], _first_letter(texts, stack[at + 1]), -1
    return rows[2] - 1, -1, -1


@subroutine
def _read(
    stack: Floats, at: int, cells: Integers, rows: Rows, texts: Floats, cursor: Cursor
) -> tuple[float, Cursor]:
    """The next letter of the text at `stack[at]`, or END; and the place after it."""
    row, index, then = cursor
    while index < 0 or texts[index] == END:
        if then >= 0:
            index, then = then, -1
            continue
        row = _following(cells, rows, int(stack[at]), row)
        if row < 0:
            return float(END), cursor
        item = _item(cells, rows, int(stack[at]), row)
        if not np.isnan(item):
            own = _first_letter(texts, item)
            index, then = (own, -1) if index < 0 else (_first_letter(texts, stack[at + 1]), own)
    return texts[index], (row, index + 1, then)
