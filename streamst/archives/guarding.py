"""Keep a name as text in a spreadsheet, which ignores quotes when it decides what a cell is."""

import re

_MONTH = (
    "jan(?:uary?)?|feb(?:ruary?)?|mar(?:ch)?|apr(?:il)?|ma[yi]|jun[ei]?|jul[yi]?|aug(?:ust)?|sep(?:t|tember)?"
    "|o[ck]t(?:ober)?|nov(?:ember)?|de[cz](?:ember)?"
)
# A short whole number is shown as it was written, so it needs no guard.
_UNCHANGED = re.compile(r"0|[1-9][0-9]{0,10}")
# Digits with no word but a month, an exponent or a time of day: 007, 1E5, 3-4, 50%, MAR1, 3 PM.
_NUMBER_OR_DATE = re.compile(rf"(?=.*\d)(?:[\W\d]|{_MONTH}|(?<=[\d.])[et](?=[+-]?\d)|(?<=[\d ])[ap]m?$)+", re.I)


def _at_risk(text: str) -> bool:
    bare = text.strip()
    if text.startswith(("\t", "\r")) or bare.startswith(("=", "+", "-", "@", "#", "'")):
        return True
    return bare.lower() in ("true", "false") or bool(_NUMBER_OR_DATE.fullmatch(bare) and not _UNCHANGED.fullmatch(text))


def escape_formula(text: str) -> str:
    """With an apostrophe first, if a spreadsheet would run it or change it, or if it already starts with one."""
    return f"'{text}" if _at_risk(text) else text


def unescape_formula(text: str) -> str:
    """The inverse of `escape_formula`. An apostrophe that guards nothing, as in 's-Hertogenbosch, stays."""
    return text[1:] if text.startswith("'") and _at_risk(text[1:]) else text
