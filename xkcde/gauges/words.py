"""What the words in a table's header mean."""

import functools
import re
import unicodedata


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# All words here are in lower case and without accents, as `words_of` gives them.
DATE_PARTS = {
    "year": _set("year yr yyyy yy y jahr annee an ano anno jaar ar rok год 年"),
    "month": _set("month mon mo mm m monat mois mes mese maand месяц 月"),
    "day": _set("day dy dd d tag jour dia giorno dag день 日"),
    "hour": _set("hour hr hh h stunde heure hora ora uur час 時 时"),
    "minute": _set("minute min mi mn minuto minuut"),
    "day of year": _set("doy jday yday dayofyear julian"),
}
DATES = _set(
    "date dates time datetime timestamp datum zeit fecha data tijd дата yyyymmdd 日期 日付 年月日"
)
RAIN = _set(
    "rain rainfall precipitation precipitations precip prec prcp pcp ppt pr tp rr rs p pluie "
    "niederschlag niederschlagshohe regen neerslag lluvia precipitacion precipitacao chuva pioggia "
    "precipitazione nederbord nedbor opad осадки 降水量 雨量 降雨量"
)
OTHER_VARIABLES = _set(
    "temperature temp temperatur temperatura t tmax tmin tavg tmean tas tx tn tg maxt mint "
    "humidity rh pressure wind awnd snow snwd sunshine sun radiation evaporation evap et pet "
    "discharge flow runoff level cumulative cum accumulated anomaly normal days duration"
)
VARIABLES = _set("variable element parameter datatype")
VALUES = _set("value values val amount total wert valor valeur valore mm inch inches")
LABELS = _set("name id code number no nr nom nombre num codigo")
STATIONS = LABELS | _set(
    "station stations stationid stn sta site gauge gage location city "
    "estacion estacao stazione poste"
)
FLAGS = _set(
    "flag flags qflag mflag sflag quality qual qc qa qn status attributes completeness source "
    "remark remarks comment comments note notes qualitat calidad"
)
# These name flags only over a column with few distinct values.
LIKE_FLAGS = (
    FLAGS
    | VARIABLES
    | _set(
        "q ind indicator code symbol grade approval valid validation qualifier qualifiers qualite "
        "kvalitet period accumulation accumulated days estimated"
    )
)
REJECTED = _set("bad wrong faulty erroneous error invalid rejected failed suspect accumulated")
DESCRIPTIONS = _set("observer operator instrument sensor method type weather description")
DESCRIPTIONS |= _set("condition conditions summary")
CLOCKS = DATES | DATE_PARTS["hour"] | _set("utc gmt local hhmm")
LATITUDES, LONGITUDES = _set("lat latitude latitud"), _set("lon long lng longitude longitud")
PLACES = LATITUDES | LONGITUDES | _set("elevation elev altitude alt height x z deg degrees")
ROW_NUMBERS = _set("index row unnamed id no nr n obs record")
SUMMARIES = _set(
    "total totals sum summe somme suma totale totaal subtotal annual ann mean average avg mittel "
    "media max maximum min minimum count std median dev variance"
)
UNITS = {"mm": 1.0, "cm": 10.0, "in": 25.4, "inch": 25.4, "inches": 25.4}  # in mm
# These say what is measured, and not where.
QUANTITIES = RAIN | VALUES | SUMMARIES | {*UNITS} | _set("rate intensity probability hours depth")

# English, German, French, Spanish, Portuguese, Italian and Dutch. Any start of 3 letters counts.
_MONTHS = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}


def plain(text: str) -> str:
    """Return the text in lower case and without accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@functools.lru_cache(2**16)
def words_of(name: str) -> frozenset[str]:
    """Return the words of a name such as ``"TotalRain_24 (mm)"``."""
    parted = re.sub("(?<=[a-z])(?=[A-Z])", " ", name)
    return frozenset(re.findall(r"[^\W\d_]+", plain(parted)))


def is_only(name: str, known: frozenset[str]) -> bool:
    """Tell whether a name has only known words, apart from any remark in brackets."""
    words = words_of(re.sub(r"[(\[].*", "", name))
    return bool(words) and words <= known


def date_part(name: str) -> str | None:
    """Return the part of a date that a column's name stands for, if any."""
    if words_of(name) in ({"day", "of", "year"}, {"julian", "day"}):
        return "day of year"
    if re.search(r"\d", name):
        return None
    return next((part for part, known in DATE_PARTS.items() if is_only(name, known)), None)


def names_time(name: str) -> bool:
    """Tell whether this could be the name of a column of dates or years."""
    return bool(words_of(name) & DATES or date_part(name))
