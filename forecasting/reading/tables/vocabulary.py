"""The words by which a column's name tells what the column holds, in the languages that load files come in.

The readers use these to guess which columns hold the time, the series' names and the load, when the user has not said.

Each public constant is a `NamePattern`, and is used with ``in``: ``"Hour Ending" in END``. A name may match several.
Many entries are stems, such as ``consum`` for "consumption" and "consumo". The lists are this project's own heuristics.
"""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache


@lru_cache(maxsize=4096)
def to_plain_words(name: str) -> str:
    """Reduce a name to lower-case words without accents or punctuation: ``DryBulb_°F`` gives ``dry bulb f``."""
    # Split at each capital that stands between two small letters. That splits "kWh" too, but not "kW" or "MWh".
    camel_case_split = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    decomposed = unicodedata.normalize("NFKD", camel_case_split)
    unaccented = "".join(character for character in decomposed if not unicodedata.combining(character))
    return " ".join(re.findall(r"[^\W_]+", unaccented.casefold()))


def normalise_name(name: str) -> str:
    """Reduce a name to one word, so that names compare equal whatever their case, spaces and punctuation."""
    return to_plain_words(name).replace(" ", "")


class NamePattern:
    """A set of names with one meaning, given by regular expressions. Test a name with ``name in pattern``.

    The name is first reduced to lower-case words with single spaces between them, and without accents.

    Parameters
    ----------
    words
        Alternatives that must match whole words of the name.
    parts
        Alternatives that may match anywhere, also inside a word.
    whole
        Alternatives that must match the whole name.
    """

    def __init__(self, words: str = "", parts: str = "", whole: str = "") -> None:
        alternatives = []
        if words:
            alternatives.append(rf"\b(?:{words})\b")
        if parts:
            alternatives.append(parts)
        if whole:
            alternatives.append(f"^(?:{whole})$")
        self._pattern = re.compile("|".join(alternatives))

    def __contains__(self, name: str) -> bool:
        return self._pattern.search(to_plain_words(name)) is not None


# Quantities

LOAD = NamePattern(
    words="last|charge|carga|carico|usage|verbruik",
    parts="(?<!up)(?<!down)load|demand|consum|consomm|verbrauch|netzlast|lastgang|forbruk|zapotrzeb|нагрузк|需要|负荷",
    whole="y|target",
)
"""Load or consumption. "Last" is German for load, and forecasting libraries call their series ``y`` or ``target``."""
FORECAST = NamePattern(
    words="da|dam|fc|fcst?|pred|yhat|mtlf|stlf|expected|planned|projected|programada",
    parts="forecast|predict|progno|previs|pronost|day ?ahead|week ?ahead|vorhersage|прогноз|予測",
)
"""A forecast. DA and DAM are day-ahead and its market, and MTLF and STLF are mid- and short-term load forecasts."""
FORECAST_ROW = NamePattern(parts="forecast|predict|progno|previs")
"""The text of a cell that marks its row as a forecast."""
ACTUAL = NamePattern(whole="actuals?|observed|measured|metered|reali[sz]ed|history|historical")
"""The text of a cell that marks its row as a measurement."""
WEATHER = NamePattern(
    words="temp|tmp|t2m|rh|ghi|dni|dhi|rain|snow|[hc]dd",
    parts="temperat|bulb|dew ?p|humid|wind ?speed|cloud|irradia|radiation|precip|pressure|weather",
)
"""Weather. RH is relative humidity, GHI, DNI and DHI are solar irradiance, and HDD and CDD are degree days."""
_CALENDAR_NAMES = (
    "year|month|week|minute|dow|dst|rows?|unnamed 0|version"
    "|hour(?: (?:ending|beginning|of day))?|(?:settlement |trading )?period|interval(?: length| minutes)?|duration"
)
CALENDAR = NamePattern(whole=_CALENDAR_NAMES)
"""Numbers that count time or rows. ``Unnamed: 0`` is pandas' name for an index that was saved by accident."""
NOT_LOAD = NamePattern(
    words="id|ptid|no|nr|rrp|lmp|mcp|cost|flag|status|quality|factor|index|rownames|lat|lon|latitude|longitude",
    parts="price|preis|prix|precio|holiday|work ?day|week ?day|weekend|day ?of ?week",
    whole=_CALENDAR_NAMES,
)
"""Numbers that are not load: ids, prices (RRP, LMP and MCP are markets' prices), flags, places and the calendar.

This is a loose hint. `rules_out_load` is the stricter test, for dropping a column that could be named after a place.
"""
ELECTRICAL = NamePattern(words="[km]?varh?|volts?|amps?|current|hz|pf", parts="voltage|frequency|reactive")
"""A meter's other channels: reactive power, voltage, current, frequency and power factor."""
IDENTIFIER = NamePattern(
    words="esiid|ptid|ean|mpan|nmi|prm|postcode",
    parts=r"\b(?:id|no|nr|number|code)$",
    whole="account|nummer|numero",
)
"""An id. ESIID, PTID, EAN, MPAN, NMI and PRM are the ids of connection points in various markets."""
GENERATION = NamePattern(
    words="wind|solar|pv|export(?:ed)?|returned|injection|injectie",
    parts="generation|erzeugung|teruglever|einspeis",
)
"""Power that is generated, or fed back into the grid."""
ENERGY = NamePattern(words="[kmg]?wh|energy|energie|energia", parts="watt ?hour")
"""Energy, whose values add up when intervals are joined."""
POWER = NamePattern(words="[kmg]?w|[km]?va|power|leistung|puissance|demand")
"""Power, whose values are averaged when intervals are joined."""
REGISTER = NamePattern(words="odometer", parts="cumul|kumul|meter ?reading|zahlerstand|meterstand")
"""A meter's running total, which a counter called a *register* keeps."""

# Time

TIME = NamePattern(
    words="ds|ts|dt|utc|epoch|unix|mtu|fecha",
    parts="time|date|stamp|datum|zeit",
    whole="data|day|year|start|end|period",
)
"""A date or a timestamp. MTU is ENTSO-E's market time unit, and "data" is Italian and Portuguese for date."""
YEAR = NamePattern(whole="year|yr|yy|yyyy|jahr|jaar|annee|ann?o|rok|年")
MONTH = NamePattern(whole="month|mon?|mm|monat|maand|mois|mese?|miesiac|月")
DAY_OF_MONTH = NamePattern(whole="day|dy|dd|day of month|tag|dag|jour|dia|giorno|dzien|日")
DATE_PARTS = (YEAR, MONTH, DAY_OF_MONTH)
"""The columns of a date that is spread over three."""
HOUR = NamePattern(
    words="hour|hours|hr|he|hb|stunde|hora|heure|ora|uur|godzina", parts="hour ?(?:end|beg)", whole="h"
)
"""The hour of the day. HE and HB are hour ending and hour beginning."""
PERIOD = NamePattern(words="sp|block|slot|interval|isp|ptu|hh|time|zeit", parts="period")
"""A numbered interval of the day. SP, ISP and PTU are markets' settlement periods, and HH is a half-hour."""
MINUTE = NamePattern(whole="min|minutes?")
"""The minute within the hour."""
ZONE = NamePattern(whole="time ?zone|tz|utc offset|offset")
"""A time zone or a UTC offset."""
REPEATED_HOUR_FLAG = NamePattern(whole="dst ?flag|repeated hour(?: flag)?")
"""A flag for the hour that occurs twice when daylight saving time ends."""
END = NamePattern(
    words="end|ending|he|to|until|bis|ende|fin[e]?|fim|till?|hasta|koniec|konec",
    parts=r"(?:hour|time|interval|period)end|\b(?:eind|slut|paattym|loppu|end(?:zeit|datum|time|date))|終了|종료|结束",
)
"""The end of an interval."""
START = NamePattern(
    words="start|starting|begin|beginning|hb|from|von|beginn|debut",
    parts="(?:hour|time|interval)(?:start|beg)",
)
"""The start of an interval."""
PROCESSING_TIME = NamePattern(
    words="run|cutoff|origin|as of",
    parts="creat|publi[sc]|issue|updat|modif|export|retriev|revis|insert|ingest|receiv|process|upload",
)
"""A time at which a row was made, changed or moved, and so not the time that its value is for."""
REVISION_TIME = NamePattern(parts="updat|modif|revis|correct")
"""The time at which a row was last changed, which orders the versions of a reading better than when it was made."""
STORAGE_TIME = NamePattern(words="recorded|changed|loaded|stored|written")
"""A time that says when a row was stored if another column has the reading's own time, and may else be that one."""
VERSION_NUMBER = NamePattern(parts="version|revis")
"""A number that counts the versions of a reading."""
READING_STATUS = NamePattern(
    whole="[aesf]|est|act|estimated?|actual|final|provisional|preliminary|initial|measured|validated|corrected"
    "|correction|revised|original|substituted?|raw|old|new"
)
"""A cell that says whether a reading is an estimate or its correction."""
REPORT_DATE = NamePattern(
    words="(?:reporting|reported|exported|generated|printed|created|published|issued|updated|downloaded|retrieved"
    "|erstellt)(?! (?:period|for))|date of (?:report|issue|export|publication|printing|creation)"
    "|(?:report|run|export|issue|print|creation) date"
)
"""A label that gives its date as that on which a report was made, and so perhaps not as that of the readings."""
CONTINUOUS_WEATHER = NamePattern(
    words="temp|tmp|t2m|rh|ghi|dni|dhi|wind|solar|sun",
    parts="temperat|bulb|dew ?p|humid|wind ?speed|cloud|irradia|radiation|pressure",
    whole="t|weather",
)
"""Weather that varies smoothly, unless it is `DISCONTINUOUS` too."""
DISCONTINUOUS = NamePattern(words="code|flag|direction|dir|wind deg")
"""A word that makes a name such as ``wind`` that of a code or an angle."""
ISSUE_TIME = NamePattern(
    words="init|as ?of|vintage|(?:run|base|reference) ?(?:time|date|at)|(?:known|available) (?:at|since|from)",
    parts="issue|publish|publicat|initiali[sz]",
    whole="run",
)
"""The time at which a value, such as a weather forecast, became known.

This is narrower than `PROCESSING_TIME`, since "exported" and "updated" may only say when the table was written.
"""

# Labels of rows

CORRECTION = NamePattern(
    words="actual|final|source|file|batch|note|comment|remark|rev|old|new",
    parts="status|quality|qualit|kvalitet|flag|version|revis|estimat|correct|valid|substit|provisional|prelim",
)
"""A column, or a text in it, that tells a reading from its correction, and not one series from another."""
SERIES = NamePattern(
    whole="unique id|(?:series|item|meter|site|station|customer|client|feeder|region|zone|area|node)"
    "(?: ?(?:id|name|code))?|country|name|id|respondent|subba"
)
"""A column that names the series of each row. "Respondent" and "subba" are the areas in EIA's files."""
LATITUDE = NamePattern(words="lat|latitude")
LONGITUDE = NamePattern(words="lon|lng|long|longitude")
SUMMARY = NamePattern(
    words="(?:sub)?totals?|sum|summe|summary|gesamt|avg|average|mean|max|maximum|min|minimum|peak"
)
"""The label of a row that holds any statistic of other rows, and so is no reading."""
TOTAL = NamePattern(words="(?:sub)?totals?|totaa?le?|sum|summe|gesamt|i alt")
"""A sum of other values."""
UNIT = NamePattern(whole="(?:in )?(?:[kmg] ?)?(?:wh?|va)")
"""The text of a cell that is only a unit of power or energy, such as ``kWh`` or ``in MW``."""
UNIT_COLUMN = NamePattern(words="units?|uom|einheit|eenheid|unite", parts="enhed")
"""A column that gives the unit of each row."""

# Names that rule out load. These are stricter than the lists above, since a column of load may be named after its
# feeder (a line of the grid) or its site, and so after anything.

_OTHER_QUANTITY = NamePattern(
    words="temp|tmp|t2m|ghi|dni|dhi|[hc]dd|rrp|lmp|mcp|latitude|longitude|fcst?|yhat|mtlf|stlf|rownames|[km]?varh?",
    parts="temperat|(?:dry|wet) ?bulb|dew ?p|humid|wind ?(?:speed|dir)|irradia|precipit|reactive|cos ?phi"
    "|day ?of ?week|forecast|predict|progno|previs|pronost|(?:day|week) ?ahead|vorhersage|прогноз|予測",
)
"""Words for other quantities that are too technical to be part of a place's name."""
_OTHER_UNIT = re.compile(
    r"[(\[] ?(?:°[CF]?|[CF%]|k?V|mm|hPa|m/s|Hz) ?[)\]]"  # A unit in brackets, such as (C), [%] or (kV).
    r"|°[CF]"  # Degrees, also without brackets.
    r"|/ ?[kM]Wh?"  # A price, such as EUR/MWh.
    r"|W/m"  # Solar irradiance, in W/m2.
    r"|^DA_"  # A day-ahead value, such as DA_DEMD.
    r"|^U_?L?[123]$"  # The voltage of a phase, such as U1 or U_L2.
    r"|L[123][ _(]+[AV]\)?$"  # A phase's amps or volts, such as "L1 (A)" or L3_V.
)
"""The signs of another quantity in a name as it is written, with its case and punctuation."""
_STREET = NamePattern(parts=r" (?:street|road|lane|avenue|drive|square|hill|park|way)$")
"""A name that ends like an address."""
_AMBIGUOUS_WORD = re.compile(
    r"\w*(?:prices?|preis)|prix|precio|costs?|(?:rain|snow)(?:fall)?|clouds?|cloudcover|radiation|pressure|weather|rh"
    r"|(?:is)?(?:holiday|workday|weekday|weekend)|flag|status|quality|factor|index|lat|lon|dam?|fc|pred|expected"
    r"|planned|projected|programada|voltage|volts?|amps?|current|frequency|hz|pf"
)
"""Words that rule out load, unless they are part of a proper name such as "Hoover Dam"."""
_GENERIC_WORD = re.compile(
    r"\w|\w?\d+\w{0,2}"  # A single character, or a number with a little around it, such as "l1" or "10m".
    r"|is|of|per|in|at|on|the|avg|average|mean|m(?:in|ax)|total|net|spot|market|real|time|rt|unit"
    r"|energy|power|electricity|load|demand|demd|usage|consumption|data|value|reading|meter|code|type|air|sea|level"
    r"|surface|station|solar|global|direct|diffuse|shortwave|cover|depth|amount|public|bank|school|national|day|work"
    r"|week|heat|phase|line|grid|system|zone|[kmg]?wh?|mm|cm|hpa|pct|eur|usd|gbp|aud|import|export|buy|sell"
)
"""Words that don't make a name a proper name: single letters, numbers, units and the common words of the trade."""

_TARIFF_WORD = re.compile(
    r"(?<![^\W_])"  # No letter or digit comes before. Unlike \b, this takes "_" for a break between words.
    r"(?:day|night|(?:off|on|mid)[-_ ]?peak|peak|shoulder|normal|high|low|[hn]t|h[pc]|dag|nacht|tag"
    r"|jour|nuit|heures[-_ ](?:plein|creus)es|(?:hoch|nieder)tarif|punta|llano|valle"
    r"|normaal|laag|hoog|dal|piek"
    r"|(?:t|tariff?|tarief|rate)[-_ ]?\d)"  # A numbered tariff, such as T1 or "rate 2".
    r"(?![^\W_])",  # No letter or digit follows.
    re.IGNORECASE,
)
"""In a name as it is written: a whole word that tells one tariff register of a meter from another.

A meter with several tariffs counts each on a *register* of its own, such as day and night, and their sum is the load.
HT and NT are the German high and low tariffs, and HP and HC the French.
"""


def rules_out_load(name: str) -> bool:
    """Tell whether a column's name alone shows that it is not load. ``Spot price`` does, and ``Price Street`` not.

    The first of these rules that applies decides:

    1. An address of two words may be load, whatever its first word.
    2. A technical word or a unit of another quantity rules load out.
    3. So does an ambiguous word, such as "price" or "dam", if all other words are generic and so make no proper name.
    4. A name that is just two capitals may be load, since it may be a country's code.
    5. A name for series' labels (``region``), for the calendar (``month``) or for ids rules load out.
    6. Any other name may be load.
    """
    words = to_plain_words(name).split()
    if name in _STREET and len(words) == 2:
        return False
    if name in _OTHER_QUANTITY or _OTHER_UNIT.search(name):
        return True
    ambiguous_words = [word for word in words if _AMBIGUOUS_WORD.fullmatch(word)]
    if ambiguous_words and all(word in ambiguous_words or _GENERIC_WORD.fullmatch(word) for word in words):
        return True
    if re.fullmatch("[A-Z]{2}", name):  # NO and ID are Norway and Indonesia, as well as names for an id.
        return False
    return name in SERIES or name in CALENDAR or name in IDENTIFIER


def group_by_tariff_stem(names: Iterable[str]) -> dict[str, list[str]]:
    """Group the names that differ only in a word for a tariff, under what they share.

    ``Import day`` and ``Import night`` go under ``Import``, and plain ``day`` and ``night`` under ``load``. A name
    without a partner is left out.
    """
    names_by_stem: dict[str, list[str]] = {}
    for name in names:
        stem, tariff_count = _TARIFF_WORD.subn("", name)
        if not tariff_count:
            continue
        stem = re.sub(r"\(\W*\)", "", stem)  # Brackets that held only the tariff.
        stem = re.sub(r"([ _-])[ _-]+", r"\1", stem).strip(" _-")  # Separators that are left doubled.
        names_by_stem.setdefault(stem or "load", []).append(name)
    return {stem: group for stem, group in names_by_stem.items() if len(group) > 1}
