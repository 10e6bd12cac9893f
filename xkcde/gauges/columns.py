"""Telling which columns hold rain, and which names the station."""

import re

import numpy as np
import pandas as pd

from xkcde.common.arrays import Array
from xkcde.common.checks import warn
from xkcde.gauges import words
from xkcde.gauges.amounts import Notation
from xkcde.gauges.date_text import Form, read_date
from xkcde.gauges.dates import may_be_time
from xkcde.gauges.table import Column, Table, listed
from xkcde.records.dates import DAY
from xkcde.records.units import known_units

_ROUNDING = 0.11  # how far a total or a mean, written to one decimal, may be from that of its parts
_ENOUGH_VALUES = 30  # fewer say too little about what a column is
_SEASON, _FEW_COLUMNS = 100, 5  # rows of days, and more columns than a station has variables
_FEW_FLAGS = 12  # a column with more distinct texts is not one of flags
_WHOLE = re.compile(r"\d+([., ]\d{3})*([.,]0)?")

_ALL_ARE_JUDGED = 200  # up to so many columns
_EDGE = 20  # dates, labels and totals stand within so many columns of either side
_VARIABLES = words.RAIN | words.OTHER_VARIABLES | {"balance", "stage", "storage", "q", "eto"}
_TELLING = _VARIABLES | words.FLAGS | words.PLACES | words.SUMMARIES

_UNITS_IN_NAME = re.compile(r"(?<![\d\W])[ _(\[]+(mm|cm|in|inch|inches)[)\]]?$")


def rows_of_rain(
    table: Table, columns: list[Column], seconds: Array, given: Column | None
) -> Table:
    """Return only the rows of rain, if one of the columns says which variable each row holds.

    Unlike descriptions such as "rain" and "sun", variables share their dates at one station.
    """
    times = pd.factorize(seconds)[0]
    for column in columns:
        if len(column.texts) > 200 or _is_flag(column):
            continue
        # A header such as "name" may stand over variables too, and then one is called just "rain".
        if _names_station(column) and not any(words.is_only(t, words.RAIN) for t in column.texts):
            continue
        named = {text: words.words_of(text) for text in column.texts if len(text) > 1}
        others = [text for text in named if named[text] & words.OTHER_VARIABLES]
        rain = [text for text in named if named[text] & words.RAIN and text not in others]
        if not ((rain and others) or words.is_only(column.name, words.VARIABLES)):
            continue
        rest = [each for each in columns if each is not column and not _is_alias(each, column)]
        station = given or find_station(rest, seconds, has_header=table.has_header)
        slots = times * len(station.texts) + station.codes if station else times
        is_first = column.map((rain or column.texts)[0].__eq__)
        n_shared = len(np.intersect1d(slots[is_first], slots[~is_first]))
        if 2 * n_shared <= min(is_first.sum(), (~is_first).sum()) and (rain or not others):
            continue
        if len(rain) != 1:
            raise ValueError(
                f"Column {column.label!r} lists the variables {column.texts[:30]}, with "
                f"{'several' if rain else 'none'} of rain. Keep only the rows of one."
            )
        return table.rows_of(column, rain[0])
    return table


def _is_alias(column: Column, variables: Column) -> bool:
    """Tell whether a column only follows the variable, as its units do."""
    n_pairs = len(pd.unique(variables.codes * len(column.texts) + column.codes))
    return n_pairs == len(variables.texts) and not _names_station(column)


def find_station(columns: list[Column], seconds: Array, *, has_header: bool) -> Column | None:
    """Return the column that is named as the station's, or else tells a date's rows apart."""
    times, distinct = pd.factorize(seconds)
    # A column without a name qualifies only by holding names, in a table that has no header.
    labels = [each for each in columns if each.name or not (has_header or _has_numbers(each))]
    labels = [column for column in labels if _holds_labels(column)]
    is_wide = len(distinct) > 0.9 * len(times)
    named = [column for column in labels if _names_station(column) and not _is_serial(column)]
    named = [column for column in named if not is_wide or _is_station_without_repeats(column)]
    if named or is_wide:
        return max(named, key=lambda column: len(column.texts), default=None)
    for column in labels:
        is_other = may_be_time(column) or _is_flag(column)
        is_label = np.bincount(column.codes).mean() > 2 or not _has_numbers(column)
        pairs = pd.unique(times * len(column.texts) + column.codes)
        if is_label and len(pairs) > 0.99 * len(times) and not is_other:
            return column
    return None


def _names_station(column: Column) -> bool:
    found = words.words_of(column.name)
    is_qualified = "station" in found and len(found & words.STATIONS) > 1
    return is_qualified or (
        words.is_only(column.name, words.STATIONS) and not re.search(r"\d", column.name)
    )


def _is_station_without_repeats(column: Column) -> bool:
    """Tell whether a column names stations although no date repeats.

    There, a column named "gauge" may well hold rain, and one named "code" may hold flags.
    """
    if "0" in column.texts:
        return False
    return not words.is_only(column.name, words.LABELS) or _is_in_blocks(column)


def may_name_stations(column: Column) -> bool:
    """Tell whether a column has one name after another, as stations would."""
    is_text = _holds_labels(column) and not _has_numbers(column) and not _is_flag(column)
    is_text = is_text and not words.words_of(column.name) & words.DESCRIPTIONS
    return is_text and len(column.texts) > 1 and _is_in_blocks(column)


def _holds_labels(column: Column) -> bool:
    has_blanks = "" in column.texts and not _names_station(column)
    return not _has_fractions(column) and not has_blanks


def _is_serial(column: Column) -> bool:
    return _has_numbers(column) and len(column.texts) == len(column.codes)


def _is_in_blocks(column: Column) -> bool:
    n_blocks = np.count_nonzero(np.diff(column.codes)) + 1
    return n_blocks == len(column.texts) <= max(len(column.codes) / 2, 1)


def _has_numbers(column: Column) -> bool:
    return any(re.match(r"[-+<>~]? ?[.,]?\d", text) for text in column.texts)


def _is_flag(column: Column) -> bool:
    if words.is_only(column.name, words.FLAGS):
        return True
    is_few = len(column.texts) <= _FEW_FLAGS and not _has_fractions(column)
    return bool(words.words_of(column.name) & words.FLAGS) and is_few


def _has_fractions(column: Column) -> bool:
    return any(re.fullmatch(r"-?(\d*\.|\d+,)\d*[1-9]\d*", text) for text in column.texts)


def _counts_rows(column: Column) -> bool:
    if len(column.codes) < 2 or not all(map(_WHOLE.fullmatch, column.texts)):
        return False
    rises = np.diff(column.map(lambda text: float(re.sub(r"[.,]0$|\D", "", text))))
    is_distinct = len(column.texts) == len(column.codes)
    is_named_so = words.is_only(column.name, words.ROW_NUMBERS)
    is_first_and_nameless = column.position == 0 and not column.name
    is_steady = len(rises) > _ENOUGH_VALUES and max(np.mean(rises == 1), np.mean(rises == -1)) > 0.8
    return is_steady or (is_distinct and (is_named_so or is_first_and_nameless))


def find_rain(
    table: Table,
    columns: list[Column],
    station: Column | None,
    notation: Notation,
    step: int | None,
) -> list[Column]:
    """Return the columns of rain among those of neither time nor station. Raise if in doubt."""
    if not columns:
        raise ValueError(
            "The table has times but no amounts. If each row is a tip, read it with pandas, add "
            "their size, as in .assign(rain=0.2), and pass that DataFrame with events=True."
        )
    values = {column: column.map(notation.read) for column in columns}
    numeric = [each for each in columns if not _holds_no_amounts(each, values[each])]
    found = [each for each in numeric if not np.isinf(values[each]).all()] or numeric
    found = [each for each in found if not _is_fixed(each, values[each], station)] or found
    others = [each for each in found if words.words_of(each.name) & words.OTHER_VARIABLES]
    named = [each for each in found if words.words_of(each.name) & words.RAIN]
    named = [each for each in named if each not in others]
    parts = [each for each in found if not words.is_only(each.name, words.SUMMARIES)]
    if len(named) == 1 or _are_summed_up(parts, found[:2], values):
        found = parts
    # In a wet month, a gauge may look like a thermometer, but so many columns are gauges.
    is_brief = len(table.lines) < _SEASON and len(found) > _FEW_COLUMNS
    like_rain = [
        each for each in found if _is_like_rain(each, values[each], None if is_brief else step)
    ]
    if notation.is_signed:  # columns are stations if their names tell of no different variables
        variables = {words.words_of(each.name) & _VARIABLES for each in found}
        if len(found) == 1 or (len(variables) == 1 and not station):
            return found
        chosen, is_sure = found, False
    elif named:
        rivals = [each for each in like_rain if each not in (*named, *others)]
        chosen, is_sure = named, not any(np.isfinite(values[each]).any() for each in rivals)
    else:
        are_named = all(each.name for each in found) or not table.has_header
        chosen, is_sure = found, not others and are_named and len(found) in (1, len(like_rain))
    is_plain = not (station or others or _tells_of_one_place(set(columns) - set(found)))
    are_stations = is_plain and len({_quantity_of(each.name) for each in chosen}) == 1
    if is_sure and (len(chosen) == 1 or are_stations):
        return chosen
    raise ValueError(
        f"It is not clear which of the columns {listed(numeric or columns)} hold "
        f"{'the values' if notation.is_signed else 'rain'}. Name them with columns=."
    )


def _are_summed_up(parts: list[Column], firsts: list[Column], values: dict[Column, Array]) -> bool:
    """Tell whether a total or a mean is that of stations: it follows them, or the rows show it."""
    if len(parts) < 2 or firsts == parts[:2]:
        return len(parts) > 1
    sums = np.sum([values[each] for each in parts], axis=0)
    leading = values[next(each for each in firsts if each not in parts)]
    return any(not (abs(leading - each) > _ROUNDING).any() for each in (sums, sums / len(parts)))


def _quantity_of(name: str) -> tuple[frozenset[str], bool]:
    """Return what a column's name says is measured, and whether it says nothing else."""
    found = words.words_of(name)
    is_bare = bool(found) and found <= words.QUANTITIES
    return found & words.QUANTITIES if is_bare or found & words.RAIN else frozenset(), is_bare


def _tells_of_one_place(columns: set[Column]) -> bool:
    """Tell whether a column has one number or name throughout, as a station's own table does."""
    fixed = [each for each in columns if len(each.texts) == 1 < len(each.cells)]
    fixed = [each for each in fixed if not (_is_flag(each) or words.date_part(each.name))]
    return any(each.texts[0].lower() not in ("", *words.UNITS) for each in fixed)


def find_flags(columns: list[Column], rain: list[Column], has_value: Array) -> list[Column]:
    """Return the columns that seem to mark some values of rain as different from the others."""
    found = []
    for column in columns:
        name = words.words_of(column.name)
        texts = column.take(has_value).texts
        if len(texts) < 2 or name & (words.OTHER_VARIABLES - words.LIKE_FLAGS):
            continue
        is_of_rain = len(rain[0].name) > 1 and rain[0].name in column.name  # such as QRR
        is_short = max(map(len, texts)) <= 2 and not (column.name and _has_numbers(column))
        is_likely = bool(name & words.LIKE_FLAGS) or is_of_rain or is_short
        is_few = len(texts) <= _FEW_FLAGS and not _has_fractions(column)
        if _is_flag(column) or (is_likely and is_few and not words.date_part(column.name)):
            found.append(column)
    return found


def _holds_no_amounts(column: Column, values: Array) -> bool:
    """Tell whether a column holds flags, words, row numbers, dates or locations."""
    if _is_flag(column) or _counts_rows(column):
        return True
    if not _has_numbers(column):
        return not column.name or not np.isnan(values).all()
    part = words.date_part(column.name)
    is_date_part = part is not None and len(column.name) > 2 and _holds_labels(column)
    is_date = read_date(column.text(0)).form > Form.YEAR or ":" in column.text(0)
    return is_date_part or is_date or words.is_only(column.name, words.PLACES - {"x", "z"})


def _is_fixed(column: Column, values: Array, station: Column | None) -> bool:
    """Tell whether each station has one value throughout, such as its height."""
    sites = station.codes if station else np.zeros(len(values), int)
    is_fixed = len(pd.unique(sites * len(column.texts) + column.codes)) == sites.max() + 1
    has_several_each = len(values) > (
        _ENOUGH_VALUES if column.name and not station else sites.max() + 1
    )
    return is_fixed and has_several_each and bool((abs(values) > 0).all())


def _is_like_rain(column: Column, values: Array, step: int | None) -> bool:
    """Tell rain from temperatures and flags. Over short steps, most rain is far below its mean."""
    values = values[np.isfinite(values)]
    if len(values) < _ENOUGH_VALUES:
        return True
    distinct = np.unique(values)
    if len(distinct) == 1:
        return bool(column.name)
    is_like_flags = len(distinct) <= 3 and (distinct % 1 == 0).all()
    is_skewed = np.quantile(values, 0.25) < values.mean() / 2
    has_negatives = np.count_nonzero(distinct < -0.01) > 2
    return not is_like_flags and not has_negatives and (is_skewed or not step or step > DAY)


def representatives(columns: list[Column]) -> dict[Column, Column]:
    """Return for each column the one whose role it shares.

    In a very wide table, inner columns whose names have the same telling words share one role.
    """
    found = {column: column for column in columns}
    if len(columns) > _ALL_ARE_JUDGED:
        firsts: dict[tuple[bool, frozenset[str]], Column] = {}
        for column in columns[_EDGE:-_EDGE]:
            kind = bool(column.name), words.words_of(column.name) & _TELLING
            found[column] = firsts.setdefault(kind, column)
    return found


def judged(columns: list[Column]) -> list[Column]:
    """Return the columns whose own cells are looked at to tell their roles."""
    return list(dict.fromkeys(representatives(columns).values()))


def check_units(rain: list[Column], units: str) -> None:
    """Raise if the name of a column of rain ends in other units than those given."""
    given = known_units(units)
    for column in rain:
        found = _UNITS_IN_NAME.search(column.name.lower())
        if found and not (given and (given.seconds or words.UNITS[found[1]] == given.mm)):
            raise ValueError(
                f"The column {column.name!r} names other units than units={units!r}. Pass its "
                "own or, if the name is wrong, correct it."
            )


def doubtful_rows(table: Table, rain: list[Column]) -> Array:
    """Tell which rows lack a cell that could be any of their amounts.

    If many rows end early, their writer leaves out the empty cells at the end of each.
    """
    is_short = table.widths <= max(column.position for column in rain)
    lines = np.unique(table.lines[is_short])
    if not 0 < len(lines) <= max(len(is_short) / 100, 1):
        return np.zeros_like(is_short)
    warn(f"{len(lines)} row(s) lack a cell, the first on line {lines[0]}, and are read as missing.")
    return is_short


def warn_of_flags(flags: list[str]) -> None:
    """Warn once of all that may flag values and was not applied."""
    if flags:
        warn(
            f"Flags were not applied: {', '.join(list(dict.fromkeys(flags))[:5])}. If one marks "
            "wrong values, or sums over several days, read the file with pandas, mask those "
            "values, drop the flags, and pass the DataFrame."
        )


def check_one_name(columns: list[Column]) -> None:
    """Raise for a column that could name stations whose records follow one another."""
    if columns:
        raise ValueError(
            f"Column {columns[0].label!r} has one name after another. If it names stations, pass "
            f"station={columns[0].label!r}. If all rows are one record, pass station=[]."
        )


def warn_of_like_names(names: list[str]) -> None:
    """Warn of two stations whose names differ only in case or in full stops."""
    seen: dict[str, str] = {}
    for name in names:
        bare = re.sub(r"(?<!\d)\.|\.(?!\d)", "", name.casefold()).strip()
        if (other := seen.setdefault(bare, name)) != name:
            warn(
                f"{other!r} and {name!r} were read as two stations. If they are one, give them the "
                "same name."
            )
            return
