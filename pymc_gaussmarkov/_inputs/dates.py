"""Dates written as text. Each cell is read by a list of formats that have only one reading."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from pymc_gaussmarkov._inputs.arrays import not_a_number

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"


def _starts_of(names: str) -> str:
    """Return a pattern for these words, or their first three letters or more."""
    return "|".join(name[:k] for name in names.split() for k in range(len(name), 2, -1))


_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>\d\d?)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME, _GAP = rf"(?P<name>{_starts_of(_MONTHS)})\.?", r"(?:,?\s+|[-/.,])"
_WEEKDAY = rf"(?:(?P<weekday>{_starts_of(_WEEKDAYS)})\.?,?\s+)?"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:(?::|(?<=T\d\d))(?P<minute>\d\d)"
    r"(?:(?::|(?<=T\d{4}))(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?)?"
    r"\s*(?:(?P<half>[AP])\.?M\.?)?"
)
# Parsers disagree on the sign of GMT+1. With minutes it is JavaScript's, and is east of Greenwich.
_ZONE = (
    r"(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d:?\d\d|(?:\+|(?<=:\d\d)-|(?<=\d{3})-)\d\d)"
    r"(?:\s+\([\w ]+\))?"
)
_TIME = rf"(?:(?:T|:|,?\s+(?:at\s+)?){_CLOCK}\s*(?:{_ZONE})?)?"

_FORMATS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}(?P<mark>[-/. ]){_MONTH}(?P=mark){_DAY}{_TIME}",  # 2021-03-04
        rf"{_WEEKDAY}{_DAY}{_GAP}?(?:of )?{_NAME}{_GAP}?{_YEAR}{_TIME}",  # 4 Mar 2021
        rf"{_WEEKDAY}{_NAME}{_GAP}?{_DAY}{_GAP}{_YEAR}{_TIME}",  # Mar 4, 2021
        rf"{_YEAR}{_GAP}?{_NAME}{_GAP}?{_DAY}{_TIME}",  # 2021 Mar 4
        # Thu Mar 4 10:00:00 2021
        rf"{_WEEKDAY}{_NAME}\s+{_DAY}\s+(?=\d+:){_CLOCK}\s*(?:{_ZONE})?\s+{_YEAR}",
        rf"{_YEAR}[-/M]{_MONTH}",  # 2021-03
        rf"{_NAME}{_GAP}?{_YEAR}",  # Mar 2021
        rf"{_YEAR}{_GAP}?{_NAME}",  # 2021 Mar
        rf"{_YEAR}[- ]?Q(?P<quarter>[1-4])",  # 2021Q1
        rf"Q(?P<quarter>[1-4])[-/ ]?{_YEAR}",  # Q1 2021
    )
]

_PARSE = "parse it with pd.to_datetime(..., format=...)"

# What other text may be, and the advice that fits it.
_FISCAL = (
    "which looks like a fiscal year; pass the day on which each begins, as from "
    "pd.to_datetime(years.str[:4] + '-04-01')"
)
_REFUSALS = {
    r"(FY ?)?\d{4}[-/\u2013]\d{4}|FY ?\d\d.*": _FISCAL,
    r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])([0-3]\d(T?\d{4,6})?)?": (
        "which may be a date without separators; if so, use pd.to_datetime(..., format='%Y%m%d') "
        "or the like, and otherwise pd.to_numeric"
    ),
    r"\d{4}[- ]?W\d\d?(-?\d)?|(W|week) ?\d\d?\D+\d{4}": (
        "which is a week, and calendars number those differently; for ISO weeks such as "
        "'2021-W05', use pd.to_datetime(weeks + '-1', format='%G-W%V-%u')"
    ),
    r".*\d:\d\d.*(\b(?![AP]M\b|UTC|GMT)[A-Z]{2,5}|(UTC|GMT)[-+]\d\d?)\b.*": (
        "whose time zone has several meanings; give it as in +01:00"
    ),
    r"\d\d?\s*[-\u2013/]\s*\d\d?\s+[A-Z]{3}.*": "which is a range of days; choose one of them",
    r"\d\d?:\d\d(:\d\d(\.\d+)?)?": "which has no date; for durations, use pd.to_timedelta",
    r"\d{1,4}([/.-])\d\d?\1\d{1,4}.*|\d+[-/]\d+|.*([A-Z]{3}.*|[QMH])\d.*|\dQ.*|\d.*[A-Z]{3}": (
        "which is not an ISO date (YYYY-MM-DD), nor in another form that has only one reading, "
        f"such as '4 Mar 2021'; {_PARSE}"
    ),
}


def _position(word: str, names: str) -> int:
    return [name[:3] for name in names.split()].index(word[:3].lower())


def _stamp(parts: Mapping[str, str]) -> pd.Timestamp:
    """Return the date with these parts, raising a ValueError if there is none or its weekday
    differs.
    """
    month = int(parts.get("month", 3 * int(parts.get("quarter", 1)) - 2))
    month = 1 + _position(parts["name"], _MONTHS) if "name" in parts else month
    hour, minute, second = (int(parts.get(name, 0)) for name in ("hour", "minute", "second"))
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"].upper() == "P") if 0 < hour <= 12 else 99
    text = f"{parts['year']}-{month:02}-{int(parts.get('day', 1)):02}"
    text += f"T{hour:02}:{minute:02}:{second:02}"
    text += f".{parts['fraction']}" if "fraction" in parts else ""
    if "zone" in parts:
        text += parts["zone"].upper().lstrip("UTCGMZ") or "Z"
    if not (1 <= month <= 12 and hour < 24):
        raise ValueError("the month or the hour is out of range")  # pandas might swap the parts
    stamp = pd.Timestamp(text)  # which reaches before 1678 in pandas 2, as to_datetime does not
    if "weekday" in parts and _position(parts["weekday"], _WEEKDAYS) != stamp.day_of_week:
        raise ValueError("the weekday is not that of the date")
    return stamp


def _refusal(text: str, argument: str, row: int) -> Exception:
    for pattern, advice in _REFUSALS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return ValueError(f"{argument} has {text!r} in row {row}, {advice}")
    return not_a_number(argument, text, row)


class Written(NamedTuple):
    """A date from text. A month or a quarter is its first day, with the number of its months."""

    date: pd.Timestamp
    months: int


def _is_fiscal(text: str) -> bool:
    """Return whether the text is a year and the next one's last digits, such as 2003/04."""
    match = re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text.strip())
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def _parse_date(text: str, argument: str, row: int) -> Written:
    """Read one cell by whichever of the formats fits it."""
    if not (match := next(filter(None, (form.fullmatch(text.strip()) for form in _FORMATS)), None)):
        raise _refusal(text.strip(), argument, row)
    parts = {part: value for part, value in match.groupdict().items() if value}
    try:
        return Written(_stamp(parts), 0 if "day" in parts else 3 if "quarter" in parts else 1)
    except ValueError as error:
        advice = (
            _FISCAL if _is_fiscal(text) else f"which is not a valid date; correct it, or {_PARSE}"
        )
        raise ValueError(f"{argument} has {text!r} in row {row}, {advice}") from error


def parse_dates(texts: Mapping[int, str], argument: str) -> dict[int, Written]:
    """Return the date in each row of text. A text that repeats is parsed only once."""
    known: dict[str, Written] = {}
    for row, text in texts.items():
        if text not in known:
            known[text] = _parse_date(text, argument, row)
    if len(known) > 1 and all(map(_is_fiscal, known)):
        raise ValueError(f"{argument} has {next(iter(known))!r} and its like, {_FISCAL}")
    return {row: known[text] for row, text in texts.items()}
