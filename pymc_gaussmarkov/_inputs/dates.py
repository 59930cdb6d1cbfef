"""Dates written as text. Only those with one reading are read."""

from __future__ import annotations

import re
import warnings

import pandas as pd

from pymc_gaussmarkov._inputs.arrays import not_a_number

_YEAR_FIRST = re.compile(r"(\d{4})([-/. ])(\d{1,2})\2(\d{1,2})([T ]\s*\d.*)?")
_YEAR_AND_MONTH = re.compile(r"(\d{4})[-/](\d{1,2})")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])", re.IGNORECASE)
_MONTH_NAME = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_WHOLE_YEAR = re.compile(r"(?<![\d:.+])(?<!:\d\d-)(?<!:\d\d -)\d{4}(?!\d)")  # no zone's offset
# A zone's abbreviation can mean several, and parsers disagree on the sign of GMT+1.
_ZONE_NAME = re.compile(r":\d\d\s*([AP]M\s*)?(?![AP]M\b|(UTC|GMT|Z)$)[A-Z]{2,5}\b")
_OTHER_DATE = re.compile(r"\d{1,4}([/.-])\d{1,2}\1\d{1,4}.*|\d{1,2}/\d{4}|.*[A-Za-z]{3}.*\d.*")


def _unambiguous(text: str) -> str | None:
    """In a form that pandas can read in one way only."""
    if match := _YEAR_FIRST.fullmatch(text):
        year, _, month, day, time = match.groups("")
        return f"{year}-{month:0>2}-{day:0>2}{time}"
    if match := _YEAR_AND_MONTH.fullmatch(text):
        return f"{match[1]}-{match[2]:0>2}-01"
    if match := _QUARTER.fullmatch(text):
        return f"{match[1]}-{3 * int(match[2]) - 2:02}-01"
    return text if _MONTH_NAME.search(text) and _WHOLE_YEAR.search(text) else None


def parse_date(text: str, argument: str, row: int) -> pd.Timestamp:
    found = f"{argument} has {text!r} in row {row}"
    fix = "parse it with pd.to_datetime(..., format=...)"
    if (clear := _unambiguous(text)) is None:
        if _OTHER_DATE.fullmatch(text):
            raise ValueError(
                f"{found}, which is not an ISO date (YYYY-MM-DD), and has neither a whole year "
                f"first nor one beside a month's name, so the order of its parts is unknown; {fix}"
            )
        raise not_a_number(argument, text, row)
    if _ZONE_NAME.search(clear):
        raise ValueError(f"{found}, whose time zone has several meanings; give it as in +01:00")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            date = pd.Timestamp(clear)
    except (ValueError, Warning) as error:
        raise ValueError(f"{found}, which is not a valid date; correct it, or {fix}") from error
    if clear[4:5] == "-" and clear[5:7].isdigit() and date.month != int(clear[5:7]):
        raise ValueError(f"{found}, which is not a valid date; correct it, or {fix}")
    return date
