"""Finding the columns that give the time, and making time stamps of them."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from xkcde.common.arrays import Array
from xkcde.gauges import words
from xkcde.gauges.amounts import plain_number
from xkcde.gauges.date_text import ABSENT, Date, Form, read_clock, read_date
from xkcde.gauges.table import Column, Table, evenly, joined, listed
from xkcde.records.dates import DAY, HOUR

_RANGES = {
    "year": (0, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "day of year": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
}
# A column without a name is taken for a part of the date only if it has so many distinct values.
_FEWEST = {"month": 12, "day": 28, "hour": 24, "minute": 2}
_ZONE = re.compile(r":\d\d(\.\d+)? ?(z|utc|gmt|[+-]\d\d:?(\d\d)?)$", re.I)
AMBIGUOUS_PARTS = ("day or month", "month or day")
Parts = dict[str, Column]  # by the keys of `_RANGES`, the `AMBIGUOUS_PARTS`, "date" and "clock"


class Stamps(NamedTuple):
    """The time of each row."""

    seconds: Array  # since 1970
    exists: Array  # false for the likes of 30 February
    remarks: list[str]
    zone: int | None  # the seconds that the clock is ahead of UTC, if the table says

    @property
    def step(self) -> int | None:
        """The shortest time between two rows in seconds, if there are two times."""
        steps = np.diff(np.unique(self.seconds))
        return int(steps.min()) if steps.size else None


def parts_as_given(given: list[Column]) -> Parts:
    """Return the parts that the argument `time` lists, from the year down."""
    columns = sorted(given, key=lambda column: _usual_form(column) <= Form.YEAR)  # a date leads
    order = _order(columns)[: len(columns)]
    if len(order) < len(columns):
        raise ValueError(f"time= lists {listed(given)}, which are more than a date has parts.")
    named = {words.date_part(column.name) or "": column for column in columns}
    parts = named if set(named) == set(order) else dict(zip(order, columns, strict=True))
    if "hour" in parts and not _holds(parts["hour"], "hour"):
        parts["clock"] = parts.pop("hour")
    return parts


def _order(columns: list[Column]) -> list[str]:
    """Return the parts that the columns would stand for, in turn."""
    forms = [_usual_form(column) for column in columns]
    names = {words.date_part(column.name) for column in columns}
    if forms[0] > Form.YEAR:
        return ["date", *_lacking(columns[0])]
    if "day of year" in names or (len(columns) > 1 and _counts_days(columns[1])):
        return ["year", "day of year", "hour", "minute"]
    if forms[0] != Form.YEAR and forms[2:3] == [Form.YEAR] and not {"day", "month"} <= names:
        return [*AMBIGUOUS_PARTS, "year", "hour", "minute"]
    return ["year", "month", "day", "hour", "minute"]


def _lacking(dates: Column) -> list[str]:
    """Return the parts that a column of dates does not give."""
    has_day = read_date(dates.text(0)).day != ABSENT
    has_clock = any(read_date(text).clock > 0 for text in _sample(dates))
    lacking = [] if has_day else ["day"]
    return lacking if has_clock else [*lacking, "hour", "minute"]


def find_parts(columns: list[Column]) -> Parts:
    """Return the columns that make up the dates."""
    named = {words.date_part(column.name): column for column in reversed(columns)}
    parts = {part: column for part, column in named.items() if part and _holds(column, part)}
    dates = _date_columns(columns, has_year="year" in parts)
    if len({(tuple(each.texts), each.codes.tobytes()) for each in dates}) > 1:
        raise ValueError(f"The columns {listed(dates)} all hold dates. Choose one with time=.")
    if dates:
        # Where dates do not repeat, a column "H" is more likely a station than an hour.
        repeats = len(dates[0].texts) < len(dates[0].codes)
        parts = {"date": dates[0]} | {
            p: parts[p] for p in _lacking(dates[0]) if p in parts and repeats
        }
    else:
        parts = _split_date(columns, named, parts)
    if "hour" in parts or (dates and "hour" not in _lacking(dates[0])):
        return parts
    parts.pop("minute", None)
    clocks = [column for column in columns if column not in parts.values() and _is_clock(column)]
    if len(clocks) > 1:
        raise ValueError(
            f"The columns {listed(clocks)} may be times of day. Give time=[date, one]."
        )
    return parts | {"hour" if _holds(clock, "hour") else "clock": clock for clock in clocks}


def _split_date(columns: list[Column], named: dict[str | None, Column], parts: Parts) -> Parts:
    """Return the parts of a date that is split into several columns."""
    if "day" in named and "month" not in parts and _counts_days(named["day"]):
        parts = parts | {"day of year": named["day"]}
    elif "year" in named:  # a column named in full is a part even if it cannot be read
        in_full = [part for part in ("month", "day") if part in named and len(named[part].name) > 2]
        parts = parts | {part: named[part] for part in in_full}
    return _by_content(columns, parts)


def _sample(column: Column) -> list[str]:
    return [column.text(row) for row in evenly(len(column.codes))]


def _usual_form(column: Column) -> float:
    if not read_date(column.text(0)).form and not read_date(column.text(-1)).form:
        return Form.NONE
    return float(np.quantile([read_date(text).form for text in _sample(column)], 0.2))


def _date_columns(columns: list[Column], *, has_year: bool) -> list[Column]:
    forms = {column: _usual_form(column) for column in columns}
    clear = [column for column in columns if forms[column] > Form.DIGITS]
    # A station's number may look like 200105.
    digits = [column for column in columns if forms[column] == Form.DIGITS and not has_year]
    found = clear or [column for column in digits if words.names_time(column.name)] or digits
    return [column for column in found if len(column.texts) > 1] or found


def _number(text: str, part: str) -> int:
    """Return a part of a date, or `ABSENT`."""
    if part == "month" and (name := words.plain(text).rstrip(".")) in words.MONTH_NUMBERS:
        return words.MONTH_NUMBERS[name]
    low, high = _RANGES[part]
    number = plain_number(text)
    return (
        int(number) if number is not None and low <= number <= high and not number % 1 else ABSENT
    )


def _holds(column: Column, part: str) -> bool:
    """Tell whether nearly all of a column can be that part. "mm" may mean month, or rain."""
    return float(np.mean([_number(text, part) != ABSENT for text in _sample(column)])) > 0.9


def _clock(text: str) -> tuple[int, int]:
    if digits := re.fullmatch(r"(\d+)( ?(utc|gmt|z))?", text.lower()):  # such as 0100 UTC
        text = "{}:{:02d}".format(*divmod(int(digits[1]), 100))
    return read_clock(text)


def may_be_time(column: Column) -> bool:
    """Tell whether a column's name or its cells could be those of a part of the time."""
    if words.words_of(column.name) & words.CLOCKS and len(column.name) > 1:
        return True
    if all(text.isdecimal() and int(text) <= 31 for text in column.texts):
        return True
    seconds = [_clock(text)[0] for text in column.texts]
    return all(each != ABSENT and each % 300 == 0 for each in seconds)


def _is_clock(column: Column) -> bool:
    sample = _sample(column) if re.match(r"\d", column.text(0)) else [""]
    is_named = len(column.name) > 1 and words.is_only(column.name, words.CLOCKS)
    is_written_so = [(":" in text or is_named) and _clock(text)[0] != ABSENT for text in sample]
    is_of_extreme = words.words_of(column.name) & (words.SUMMARIES | words.OTHER_VARIABLES)
    return float(np.mean(is_written_so)) > 0.9 and not is_of_extreme


def _by_content(columns: list[Column], named: Parts) -> Parts:
    """Complete a date from the unnamed columns beside its year."""
    year = named.get("year") or _year_column(columns)
    parts = named | {"year": year}
    before = columns[: columns.index(year)][-2:]
    after = columns[max(map(columns.index, parts.values())) + 1 : -1]
    if len(parts) == 1 and _is_year_last(before, after):
        return dict(zip(AMBIGUOUS_PARTS, before, strict=True)) | parts
    return _with_later_parts(parts, after)


def _year_column(columns: list[Column]) -> Column:
    years = [column for column in columns if _usual_form(column) == Form.YEAR]
    if not years:
        raise ValueError(f"No dates were found in the columns {listed(columns)}. Give time=.")
    return next((column for column in years if len(column.texts) > 1), years[0])


def _is_year_last(before: list[Column], after: list[Column]) -> bool:
    """Tell whether the day and the month stand before the year, and not a station's number."""
    if len(before) < 2 or not all(_holds(column, "day") for column in before):
        return False
    return not (after and _holds(after[0], "month") and len(before[0].texts) == 1)


def _with_later_parts(parts: Parts, after: list[Column]) -> Parts:
    """Take the next columns for the month, day, hour and minute, for as long as dates repeat."""
    lacking = [part for part in _FEWEST if part not in parts]
    lacking = lacking[2:] if "day of year" in parts else lacking
    for part, column in zip(lacking, after, strict=False):
        if not _may_refine(parts, part, column):
            break
        if part == "month" and _counts_days(column):
            return parts | {"day of year": column}
        if not _holds(column, part):
            break
        parts = parts | {part: column}
    return parts


def _may_refine(parts: Parts, part: str, column: Column) -> bool:
    """Tell whether dates still repeat, and a column is more like their next part than a station."""
    n_dates = len(np.unique([each.codes for each in parts.values()], axis=1).T)
    # Stations that are numbered from 1 are seldom as many as the days of a month.
    is_complete = len(column.texts) >= _FEWEST[part] or n_dates <= 2
    return (
        n_dates < len(column.codes)
        and is_complete
        and not words.is_only(column.name, words.STATIONS)
    )


def _counts_days(column: Column) -> bool:
    days = column.map(lambda text: _number(text, "day of year"))
    return bool(days.min() != ABSENT and days.max() > 31 and np.median(abs(np.diff(days))) <= 1)


def read_times(table: Table, parts: Parts, dayfirst: bool | None) -> Stamps:
    """Return the time of each row, on the table's own clock."""
    if AMBIGUOUS_PARTS[0] in parts:
        parts = parts | {"date": joined([parts[part] for part in (*AMBIGUOUS_PARTS, "year")], "/")}
    numbers = {part: _numbers(table, parts[part], part) for part in parts if part in _RANGES}
    date = _dates(table, parts["date"], dayfirst) if "date" in parts else Date()
    year, remarks = _with_century(np.asarray(numbers.get("year", date.year)))
    month = numbers.get("month", date.month)
    day = numbers.get("day", date.day)
    if np.all(month == ABSENT) and ("day of year" in numbers or "day" in numbers):
        day, period = numbers.get("day of year", day), (year - 1970).astype("M8[Y]")
    else:
        period = (12 * (year - 1970) + np.where(month == ABSENT, 0, month - 1)).astype("M8[M]")
    days = period.astype("M8[D]") + np.where(day == ABSENT, 0, day - 1)
    exists = (days.astype(period.dtype) == period) & (month <= 12) & (month != 0)

    clock, offset = np.broadcast_arrays(np.maximum(date.clock, 0), date.offset, days)[:2]
    if "clock" in parts:
        clock, offset = parts["clock"].map(_clock).T
        if (clock == ABSENT).any():
            raise table.fault(parts["clock"], clock == ABSENT, "which is no time of day.")
    clock = clock + HOUR * numbers.get("hour", 0) + 60 * numbers.get("minute", 0)
    seconds = days.astype(np.int64) * DAY + clock
    if np.ptp(offset) and np.ptp(clock):
        seconds -= offset - offset.min()
        remarks.append(f"Times are in UTC{offset.min() / HOUR:+g} all year.")
    if (clock == DAY).any():
        seconds -= np.diff(np.unique(seconds[exists])).min(initial=DAY)
        remarks.append("Days end at 24:00, so each stamp was moved to the start of its step.")
    has_zone = any(_ZONE.search(column.text(0)) for column in parts.values())
    return Stamps(seconds, exists, remarks, int(offset.min()) if has_zone else None)


def _numbers(table: Table, column: Column, part: str) -> Array:
    numbers = column.map(lambda text: _number(text, part))
    if (numbers == ABSENT).any():
        raise table.fault(column, numbers == ABSENT, f"which is no {part}.")
    return numbers


def _dates(table: Table, column: Column, dayfirst: bool | None) -> Date:
    """Return a `Date` of arrays, with the order of day and month settled."""
    form, year, month, day, clock, offset = column.map(read_date, np.int32).T.astype(np.int64)
    if (form <= Form.YEAR).any():
        raise table.fault(column, form <= Form.YEAR, "which is no date.")
    if (day == ABSENT).any() and (day != ABSENT).any():
        raise table.fault(column, day == ABSENT, "which has no day, as other dates do.")
    if (is_ambiguous := form == Form.YEAR_LAST).any():
        if dayfirst is None:
            dayfirst = _is_day_first(table, column, is_ambiguous, month, day, year)
        month, day = np.where(is_ambiguous & dayfirst, [day, month], [month, day])
    if (month > 12).any():
        raise table.fault(column, month > 12, f"whose month would be {month[month > 12][0]}.")
    return Date(form, year, month, day, clock, offset)


def _is_day_first(
    table: Table, column: Column, is_ambiguous: Array, first: Array, second: Array, last: Array
) -> bool:
    """Tell the order of dates like 01/02/2020 from those that have a number over 12."""
    day_first, month_first = is_ambiguous & (first > 12), is_ambiguous & (second > 12)
    # One mistyped date must not settle the order of a whole table.
    is_plain = max(day_first.sum(), month_first.sum()) > is_ambiguous.sum() / 20
    if not is_plain:
        advice = "in which day and month could be swapped. Pass dayfirst=True or dayfirst=False."
        raise table.fault(column, is_ambiguous, advice)
    is_day_first = bool(day_first.sum() > month_first.sum())
    if is_day_first and np.isin(last[is_ambiguous], range(1, 32)).all():
        advice = "whose year could be first or last. If it is last, pass dayfirst=True."
        raise table.fault(column, is_ambiguous, advice)
    return is_day_first


def _with_century(years: Array) -> tuple[Array, list[str]]:
    """Put years of two digits in the shortest span that ends by this year."""
    is_short = years < 100
    if not is_short.any():
        return years, []
    seen = np.unique(years % 100)
    last = seen[np.argmax(np.diff(seen, append=seen[0] + 100))]
    now = datetime.date.today().year
    end = now - (now - last) % 100
    full = np.where(is_short, end - (last - years) % 100, years)
    return full, [f"Years of two digits were read as {full[is_short].min()} to {end}."]
