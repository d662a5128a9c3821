"""What the name of a column suggests, in English and some other European languages."""

from __future__ import annotations

import re

from sparkrate.naming import words
from sparkrate.portfolio.profiles import ColumnProfile

CLAIM = r"claim|clm|\bacc?idents?\b|sinist|siniest|schade|skad"
COUNT = r"\b(n|nb|nbr|nr|no|num|number|count|cnt|nombre|numero)\b|^(n|nb|num)cl|anzahl|a?antal|^ant"
AMOUNT = (
    r"amount|\bamt\b|cost|cst|paid|payment|payout|incurred|\bloss|charges|indemnit|severity"
    r"|montant|\bcout\b|betrag|aufwand|bedrag|kost|importe"
)
AVERAGE = r"\b(avg|average|mean|sev|severity|moyen)\b|per claim"
# Known before the period starts, so it is no result of this period's claims.
PAST = r"prior|prev|past|last|hist|since|\bold|free|discount|bonus|\byears\b|\bncd\b|\bno claims? "
# The premium, and what is worked out from it.
PREMIUM = (
    r"premium|\b(prem|primes?|primas?|premi|premios?|[gn][we]p|commission|ipt)\b|\bpremie|praemie"
    r"|pramie|beitrag|cotisation|sk[lł]adk"
)
RESERVE = r"reserv|riserv|outstanding|\bos\b|provision|ruckstell"
# Money that is no claim.
OTHER_MONEY = rf"{PREMIUM}|prem|prime|insured|deduc|excess|limit|vehicle|loan|freq|method|income"
# With one of these, a name such as CLMAGE describes a claim or claimant, and measures nothing.
ATTRIBUTE = (
    r"(type|code|status|sex|gender|age|class|cause|insur|state|zone|year|month|day|date)\b"
    r"(?<!damage)"
)
POLICY = r"\b(id ?)?(pol|policy|police|polis|poliza|contract|contrat|vertrag)"
LATITUDE = r"\b(lat|latitude|latitud|latitudine|breite|breitengrad|breedtegraad)\b"
LONGITUDE = (
    r"\b(lon|lng|longitude|longitud|longitudine|langengrad|laengengrad|lengtegraad)\b"
    r"|\b(long|lange|laenge)$"
)
YEAR = (
    r"(?<!per )(year|\byr|annee|jahr|jaar|\bano|\banno|\brok|exercice|ejercicio|esercizio)\b"
    r"|^(ay|uy|py|uwy|cy|fy|period|quarter)$"
)


def says(profile: ColumnProfile, pattern: str) -> bool:
    return re.search(pattern, words(profile.name)) is not None


def is_identifier(profile: ColumnProfile) -> bool:
    numbered = r"(nr|no|nb|num|number|nummer|numero|ref|key)"
    named = rf"\bid\b|^{POLICY}$|{POLICY}s? ?(id|{numbered})$|^{numbered} (de )?{POLICY}"
    holders = "client|customer|lic|licence|license|file|case|member|quote"
    return says(profile, rf"{named}|^({holders}) ?(id|{numbered})$")
