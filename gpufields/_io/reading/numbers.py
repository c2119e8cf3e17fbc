"""Numbers as people write them, with a decimal point or comma and with marks for thousands."""

import re

OTHER_MARK = {".": ",", ",": "."}
#: Spaces and apostrophes that separate thousands, whichever mark is decimal.
_SPACES = " '\u00a0\u2009\u202f\u2019"
_NUMBER = r"""
    [-+\u2212]? (?= [{decimal}]? \d )
    ( [1-9]\d?\d? ([{thousands}]\d\d\d)+ | \d* )  # the integer part, in groups of three or not
    ( [{decimal}] \d* )?
    ( [eEdD] [-+\u2212]? \d+ )?                   # Fortran writes D for the exponent
"""
_PATTERNS = {
    mark: re.compile(_NUMBER.format(decimal=mark, thousands=other + _SPACES), re.ASCII | re.VERBOSE)
    for mark, other in OTHER_MARK.items()
}
_TO_PYTHON = {
    mark: str.maketrans(mark + "\u2212dD", ".-ee", other + _SPACES) for mark, other in OTHER_MARK.items()
}


def parse_number(text: str, mark: str) -> float | None:
    """The value of the text with that decimal mark, or None if it is not a number."""
    return float(text.translate(_TO_PYTHON[mark])) if _PATTERNS[mark].fullmatch(text) else None


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())
