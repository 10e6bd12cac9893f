"""Reading one cell as a date or a time of day."""

import re
from enum import IntEnum
from typing import NamedTuple

from xkcde.gauges.words import MONTH_NUMBERS, plain
from xkcde.records.dates import HOUR

ABSENT = -1
_LIKELY_YEARS = range(1700, 2301)  # a bare number outside these is no date

_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? ")
_CLOCK = re.compile(
    r"(\d\d?)(?:[:h](\d\d)(?::(\d\d)(?:[.,]\d+)?)?)? ?([ap]m)?"
    r" ?(?:z|[a-z]{1,3}t|utc)? ?(?:([+-])(\d\d):?(\d\d)?)?"
)
_BEFORE_CLOCK = re.compile(r"(?:(?<=\d)t|,? |_)(?=\d\d?[:h]\d\d)|(?<=[-/]\d\d)[t ](?=\d\dz?$)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)\.?")
_MONTH = re.compile(r"(\d{4})[-/年m](\d\d?)月?|(\d\d?)[-/](\d{4})")
_DIGITS = re.compile(r"(\d{4})(?:(\d\d)(?:(\d\d)(?:t?(\d\d):?(\d\d)?(\d\d)?z?)?)?)?(?:\.0+)?")
_FILLERS = {"st", "nd", "rd", "th", "er", "de", "of"}


class Form(IntEnum):
    """How a date is written, from the weakest sign that it is one to the strongest."""

    NONE = 0
    YEAR = 1
    DIGITS = 2  # 20200131
    YEAR_LAST = 3  # 01/02/2020, whose `month` and `day` may be the other way round
    CLEAR = 4


class Date(NamedTuple):
    """The parts of a date as a cell gives them. Such a day need not exist."""

    form: int = Form.NONE
    year: int = ABSENT
    month: int = ABSENT
    day: int = ABSENT
    clock: int = ABSENT  # seconds since midnight
    offset: int = 0  # seconds ahead of UTC


def read_date(cell: str) -> Date:
    """Read a date, with or without a time of day. Its form is `NONE` if it is no date."""
    text = plain(cell)
    if digits := _DIGITS.fullmatch(text):
        return _from_digits(*(ABSENT if each is None else int(each) for each in digits.groups()))
    day, *rest = _BEFORE_CLOCK.split(_WEEKDAY.sub("", text), maxsplit=1)
    date = _read_day(day)
    if not rest:
        return date
    clock, offset = read_clock(rest[0])
    return Date() if clock == ABSENT else Date(*date[:4], clock, offset)


def read_clock(cell: str) -> tuple[int, int]:
    """Return a time of day in seconds, or `ABSENT`, and the seconds that it is ahead of UTC."""
    if not (found := _CLOCK.fullmatch(cell.lower())):
        return ABSENT, 0
    hour, minute, second, half, sign, zone_hours, zone_minutes = found.groups("")
    hours = int(hour) % 12 if half else int(hour)
    if half == "pm":
        hours += 12
    clock = _seconds(hours, int(minute or 0), int(second or 0))
    offset = int(zone_hours or 0) * HOUR + int(zone_minutes or 0) * 60
    return clock, -offset if sign == "-" else offset


def _seconds(hour: int, minute: int, second: int) -> int:
    is_valid = minute < 60 and second < 60 and (hour, minute, second) <= (24, 0, 0)
    return hour * HOUR + minute * 60 + second if is_valid else ABSENT


def _from_digits(year: int, month: int, day: int, hour: int, minute: int, second: int) -> Date:
    clock = ABSENT if hour == ABSENT else _seconds(hour, max(minute, 0), max(second, 0))
    if year not in _LIKELY_YEARS or month > 12 or month == 0 or (clock == ABSENT != hour):
        return Date()
    return Date(Form.YEAR if month == ABSENT else Form.DIGITS, year, month, day, clock)


def _read_day(text: str) -> Date:
    if found := _YEAR_FIRST.fullmatch(text):
        return Date(Form.CLEAR, *map(int, found.groups()))
    if found := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, found.groups())
        return Date(Form.YEAR_LAST, year, first, second)
    if found := _MONTH.fullmatch(text):
        return Date(Form.CLEAR, int(found[1] or found[4]), int(found[2] or found[3]))
    if len(text) == 8 and text.isascii() and text.isdigit():
        return read_date(text)
    return _with_month_name(text)


def _with_month_name(text: str) -> Date:
    words = [word for word in re.findall(r"[^\W\d_]+", text) if word not in _FILLERS]
    if len(words) != 1 or words[0] not in MONTH_NUMBERS:
        return Date()
    month, numbers = MONTH_NUMBERS[words[0]], re.findall("[0-9]+", text)
    match [len(number) for number in numbers]:
        case [4]:
            return Date(Form.CLEAR, int(numbers[0]), month)
        case [4, 1 | 2]:
            return Date(Form.CLEAR, int(numbers[0]), month, int(numbers[1]))
        case [1 | 2, 2 | 4]:
            return Date(Form.CLEAR, int(numbers[1]), month, int(numbers[0]))
    return Date()
