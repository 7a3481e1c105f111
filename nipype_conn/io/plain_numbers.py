"""A quick reader of the numbers that we write, for the thousands of matrices of a large study."""

import numpy as np

from nipype_conn.core.kernels import inlined, kernel

_TAB, _PLUS, _MINUS, _POINT, _ZERO, _E, _N = b"\t+-.0en"
_NAN = np.frombuffer(b"nan", np.uint8)
# Doubles hold these powers and so many digits exactly, so one product or quotient rounds rightly.
_POWERS = np.array([float(f"1e{power}") for power in range(23)])
_MOST_DIGITS = 15


def parse_plain(text: str, count: int) -> np.ndarray | None:
    """Return so many tab-separated numbers; None unless all are plain, short and moderate."""
    values = np.empty(count)
    content = np.frombuffer(f"{text}\t".encode(), np.uint8)
    return values if _parse(content, values) else None


@kernel(_nrt=False, error_model="numpy")
def _parse(content: np.ndarray, values: np.ndarray) -> bool:
    """Every loop stops at the tab that ends the content."""
    at = 0
    for cell in range(len(values)):
        if at == len(content):
            return False
        if content[at] == _N:
            for letter in _NAN:
                if content[at] != letter:
                    return False
                at += 1
            values[cell] = np.nan
        else:
            sign = -1.0 if content[at] == _MINUS else 1.0
            at += sign < 0
            start = at
            at, whole = _digits(content, at, 0)
            power = 0
            if at == start:
                return False
            if content[at] == _POINT:
                point = at + 1
                at, whole = _digits(content, point, whole)
                power = point - at
            if content[at] == _E:
                way = content[at + 1]
                if way != _PLUS and way != _MINUS:
                    return False
                start = at + 2
                at, exponent = _digits(content, start, 0)
                if at == start:
                    return False
                power += exponent if way == _PLUS else -exponent
            if whole >= 10**_MOST_DIGITS or abs(power) >= len(_POWERS):
                return False
            scale = _POWERS[abs(power)]
            values[cell] = sign * (whole / scale if power < 0 else whole * scale)
        if content[at] != _TAB:
            return False
        at += 1
    return at == len(content)


@inlined
def _digits(content: np.ndarray, at: int, number: int) -> tuple[int, int]:
    while _ZERO <= content[at] <= _ZERO + 9:
        number = min(10 * number + content[at] - _ZERO, 10**_MOST_DIGITS)
        at += 1
    return at, number
