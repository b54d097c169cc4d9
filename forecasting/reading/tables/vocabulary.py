"""What a column's name says about its content."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """`name` as lower-case words without accents or punctuation: ``DryBulb_°F`` gives ``dry bulb f``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    letters = "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", letters.casefold()))


def squeezed(name: str) -> str:
    """`name` as one word, for comparing names whatever their case, spaces and punctuation."""
    return plain(name).replace(" ", "")


class Meaning:
    """A kind of name: ``"Hour Ending" in END``."""

    def __init__(self, words: str = "", parts: str = "", whole: str = "") -> None:
        forms = ((r"\b(?:{})\b", words), ("{}", parts), ("^(?:{})$", whole))
        self._pattern = re.compile("|".join(form.format(given) for form, given in forms if given))

    def __contains__(self, name: str) -> bool:
        return self._pattern.search(plain(name)) is not None


LOAD = Meaning(
    "last|charge|carga|carico|usage|verbruik",
    "(?<!up)(?<!down)load|demand|consum|consomm|verbrauch|netzlast|lastgang|forbruk|zapotrzeb|нагрузк|需要|负荷",
    "y|target",
)
FORECAST = Meaning(
    "da|dam|fc|fcst?|pred|yhat|mtlf|stlf|expected|planned|projected|programada",
    "forecast|predict|progno|previs|pronost|day ?ahead|week ?ahead|vorhersage|прогноз|予測",
)
FORECAST_ROW = Meaning(parts="forecast|predict|progno|previs")
ACTUAL = Meaning(whole="actuals?|observed|measured|metered|reali[sz]ed|history|historical")
WEATHER = Meaning(
    "temp|tmp|t2m|rh|ghi|dni|dhi|rain|snow|[hc]dd",
    "temperat|bulb|dew ?p|humid|wind ?speed|cloud|irradia|radiation|precip|pressure|weather",
)
_CALENDAR = (
    "year|month|week|minute|dow|dst|rows?|unnamed 0|version"
    "|hour(?: (?:ending|beginning|of day))?|(?:settlement |trading )?period|interval(?: length| minutes)?|duration"
)
NOT_LOAD = Meaning(
    "id|ptid|no|nr|rrp|lmp|mcp|cost|flag|status|quality|factor|index|rownames|lat|lon|latitude|longitude",
    "price|preis|prix|precio|holiday|work ?day|week ?day|weekend|day ?of ?week",
    _CALENDAR,
)
CALENDAR = Meaning(whole=_CALENDAR)
ELECTRICAL = Meaning("[km]?varh?|volts?|amps?|current|hz|pf", "voltage|frequency|reactive")
IDENTIFIER = Meaning(
    "esiid|ptid|ean|mpan|nmi|prm|postcode", r"\b(?:id|no|nr|number|code)$", "account|nummer|numero"
)
GENERATION = Meaning(
    "wind|solar|pv|export(?:ed)?|returned|injection|injectie", "generation|erzeugung|teruglever|einspeis"
)
ENERGY = Meaning("[kmg]?wh|energy|energie|energia", "watt ?hour")
POWER = Meaning("[kmg]?w|[km]?va|power|leistung|puissance|demand")
REGISTER = Meaning("odometer", "cumul|kumul|meter ?reading|zahlerstand|meterstand")
_TARIFF = re.compile(
    r"(?<![^\W_])(?:day|night|(?:off|on|mid)[-_ ]?peak|peak|shoulder|normal|high|low|[hn]t|h[pc]|dag|nacht|tag"
    r"|jour|nuit|heures[-_ ](?:plein|creus)es|(?:hoch|nieder)tarif|punta|llano|valle"
    r"|normaal|laag|hoog|dal|piek|(?:t|tariff?|tarief|rate)[-_ ]?\d)(?![^\W_])",
    re.IGNORECASE,
)
"""The word that tells one register of a meter from another. It meets names as they are written."""

TIME = Meaning(
    "ds|ts|dt|utc|epoch|unix|mtu|fecha", "time|date|stamp|datum|zeit", "data|day|year|start|end|period"
)
DATE_PARTS = (
    Meaning(whole="year|yr|yy|yyyy|jahr|jaar|annee|ann?o|rok|年"),
    Meaning(whole="month|mon?|mm|monat|maand|mois|mese?|miesiac|月"),
    Meaning(whole="day|dy|dd|day of month|tag|dag|jour|dia|giorno|dzien|日"),
)
HOUR = Meaning("hour|hours|hr|he|hb|stunde|hora|heure|ora|uur|godzina", "hour ?(?:end|beg)", "h")
PERIOD = Meaning("sp|block|slot|interval|isp|ptu|hh|time|zeit", "period")
MINUTE = Meaning(whole="min|minutes?")
ZONE = Meaning(whole="time ?zone|tz|utc offset|offset")
LATITUDE, LONGITUDE = Meaning("lat|latitude"), Meaning("lon|lng|long|longitude")
REPEAT = Meaning(whole="dst ?flag|repeated hour(?: flag)?")
END = Meaning(
    "end|ending|he|to|until|bis|ende|fin[e]?|fim|till?|hasta|koniec|konec",
    r"(?:hour|time|interval|period)end|\b(?:eind|slut|paattym|loppu|end(?:zeit|datum|time|date))|終了|종료|结束",
)
START = Meaning(
    "start|starting|begin|beginning|hb|from|von|beginn|debut", "(?:hour|time|interval)(?:start|beg)"
)
ISSUED = Meaning(
    "run|cutoff|origin|as of",
    "creat|publi[sc]|issue|updat|modif|export|retriev|revis|insert|ingest|receiv|process|upload",
)
REVISION = Meaning(
    "actual|final|source|file|batch|note|comment|remark|rev|old|new",
    "status|quality|qualit|kvalitet|flag|version|revis|estimat|correct|valid|substit|provisional|prelim",
)
"""Of a column, or a text in it, that tells a reading from its correction."""
# Narrower: a column such as `exported` or `updated` may only say when the table was written.
KNOWN_SINCE = Meaning(
    "init|as ?of|vintage|(?:run|base|reference) ?(?:time|date|at)|(?:known|available) (?:at|since|from)",
    "issue|publish|publicat|initiali[sz]",
    "run",
)
SERIES = Meaning(
    whole="unique id|(?:series|item|meter|site|station|customer|client|feeder|region|zone|area|node)"
    "(?: ?(?:id|name|code))?|country|name|id|respondent|subba"
)
SUMMARY = Meaning("(?:sub)?totals?|sum|summe|summary|gesamt|avg|average|mean|max|maximum|min|minimum|peak")
TOTAL = Meaning("(?:sub)?totals?|totaa?le?|sum|summe|gesamt|i alt")
UNIT = Meaning(whole="(?:in )?(?:[kmg] ?)?(?:wh?|va)")
UNIT_COLUMN = Meaning("units?|uom|einheit|eenheid|unite", "enhed")

_OTHER_QUANTITY = Meaning(
    "temp|tmp|t2m|ghi|dni|dhi|[hc]dd|rrp|lmp|mcp|latitude|longitude|fcst?|yhat|mtlf|stlf|rownames|[km]?varh?",
    "temperat|(?:dry|wet) ?bulb|dew ?p|humid|wind ?(?:speed|dir)|irradia|precipit|reactive|cos ?phi|day ?of ?week"
    "|forecast|predict|progno|previs|pronost|(?:day|week) ?ahead|vorhersage|прогноз|予測",
)
_OTHER_UNIT = re.compile(
    r"[(\[] ?(?:°[CF]?|[CF%]|k?V|mm|hPa|m/s|Hz) ?[)\]]|°[CF]|/ ?[kM]Wh?|W/m|^DA_|^U_?L?[123]$|L[123][ _(]+[AV]\)?$"
)
_PLACE = Meaning(parts=r" (?:street|road|lane|avenue|drive|square|hill|park|way)$")
# Words that make a column no load unless they are part of a proper name, and words that make no proper name.
_HINT = re.compile(
    r"\w*(?:prices?|preis)|prix|precio|costs?|(?:rain|snow)(?:fall)?|clouds?|cloudcover|radiation|pressure|weather|rh"
    r"|(?:is)?(?:holiday|workday|weekday|weekend)|flag|status|quality|factor|index|lat|lon|dam?|fc|pred|expected"
    r"|planned|projected|programada|voltage|volts?|amps?|current|frequency|hz|pf"
)
_COMMON = re.compile(
    r"\w|\w?\d+\w{0,2}|is|of|per|in|at|on|the|avg|average|mean|m(?:in|ax)|total|net|spot|market|real|time|rt|unit"
    r"|energy|power|electricity|load|demand|demd|usage|consumption|data|value|reading|meter|code|type|air|sea|level"
    r"|surface|station|solar|global|direct|diffuse|shortwave|cover|depth|amount|public|bank|school|national|day|work"
    r"|week|heat|phase|line|grid|system|zone|[kmg]?wh?|mm|cm|hpa|pct|eur|usd|gbp|aud|import|export|buy|sell"
)


def names_no_load(name: str) -> bool:
    """Whether a column's name alone rules out load. ``Spot price`` does, and ``Price Street`` does not."""
    if name in _PLACE and len(plain(name).split()) == 2:
        return False
    if name in _OTHER_QUANTITY or _OTHER_UNIT.search(name):
        return True
    words = plain(name).split()
    hints = [word for word in words if _HINT.fullmatch(word)]
    if hints and all(word in hints or _COMMON.fullmatch(word) for word in words):
        return True
    if re.fullmatch("[A-Z]{2}", name):  # NO and ID are countries too.
        return False
    return name in SERIES or name in CALENDAR or name in IDENTIFIER


def by_stem(names: Iterable[str]) -> dict[str, list[str]]:
    """The names that differ from another only in their tariff, under what they share."""
    found: dict[str, list[str]] = {}
    for name in names:
        stem, count = _TARIFF.subn("", name)
        if count:
            stem = re.sub(r"([ _-])[ _-]+", r"\1", re.sub(r"\(\W*\)", "", stem)).strip(" _-")
            found.setdefault(stem or "load", []).append(name)
    return {stem: parts for stem, parts in found.items() if len(parts) > 1}
