"""A tariff as a versioned JSON document. Stored ones must keep opening, so no key may change."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from sparkrate.errors import InputError
from sparkrate.portfolio.derived import Definition
from sparkrate.portfolio.levels import Factor
from sparkrate.spec.candidates import Target
from sparkrate.stats.linear_model import LinearModel
from sparkrate.tariff.claim_sizes import ClaimSizes
from sparkrate.tariff.effects import OwnEffect
from sparkrate.tariff.premium import Component, Pricing
from sparkrate.tariff.tariff import Tariff
from sparkrate.version import FORMAT_VERSION, __version__

_FACTOR_KEYS = (
    *("name", "column", "levels", "base", "cuts", "members"),
    *("values", "span", "log", "splines", "ordered"),
)
_OPTIONAL_FACTOR_KEYS = ("others", "made_of")
_PLAIN_KEYS = ("held", "class_cuts", "credibility", "large_loss_cap", "deductible")
_OPTIONAL_KEYS = ("out_of_range", "zero_prices")


def as_document(tariff: Tariff) -> str:
    document = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "name": tariff.name,
        "model": tariff.model,
        "factors": list(map(_factor_as_json, tariff.all_factors)),
        "components": [component.as_json() for component in tariff.components],
        "own_effects": [effect.as_json() for effect in tariff.own_effects],
        "pricing": tariff.pricing and tariff.pricing.as_json(),
        **{key: getattr(tariff, key) for key in _PLAIN_KEYS},
        "claim_sizes": {kind or "": own.as_json() for kind, own in tariff.claim_sizes.items()},
        "missing": tariff.missing,
        "unseen_levels": tariff.unseen_levels,
        **{key: getattr(tariff, key) for key in _OPTIONAL_KEYS if getattr(tariff, key)},
        "bonus_malus": tariff.scale,
        "columns": [definition.as_json() for definition in tariff.derived],
        "dates": tariff.dates,
    }
    return json.dumps(document, ensure_ascii=False, allow_nan=False)


def from_document(text: str) -> Tariff:
    try:
        stored = json.loads(text)
        check_format(stored["format_version"], "This tariff")
        return Tariff(
            stored["name"],
            stored["model"],
            [Factor(**_with_tuples(factor)) for factor in stored["factors"]],
            missing=stored["missing"],
            unseen_levels=stored["unseen_levels"],
            scale=stored["bonus_malus"],
            **{key: stored.get(key) for key in _OPTIONAL_KEYS},
            derived=[Definition.from_json(column) for column in stored.get("columns", [])],
            dates=stored.get("dates", {}),
            **(_models(stored) if "components" in stored else _models_of_format_1(stored)),
        )
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"This is not a whole sparkrate tariff: {error!r}.") from None


def check_format(version: int, subject: str) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{subject} has format {version}, and sparkrate {__version__} reads formats up to "
            f"{FORMAT_VERSION}. Upgrade sparkrate."
        )


def _models(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "components": [Component.from_json(component) for component in stored["components"]],
        "own_effects": [OwnEffect(**effect) for effect in stored["own_effects"]],
        "pricing": stored["pricing"] and Pricing.from_json(stored["pricing"]),
        "claim_sizes": {
            kind or None: ClaimSizes.from_json(own)
            for kind, own in stored.get("claim_sizes", {}).items()
        },
        **{key: stored[key] for key in _PLAIN_KEYS},
    }


def _models_of_format_1(stored: Mapping[str, Any]) -> dict[str, Any]:
    """It had one frequency model, and at most one effect."""
    model, own = stored["model"], stored["experience"]
    effects = [OwnEffect(model, own["group"], [own["column"]], depth=None)] if own else []
    component = Component(model, Target("frequency"), LinearModel.from_json(stored["rates"]))
    return {"components": [component], "class_cuts": stored["class_cuts"], "own_effects": effects}


def _factor_as_json(factor: Factor) -> dict[str, Any]:
    given = (key for key in _OPTIONAL_FACTOR_KEYS if getattr(factor, key) is not None)
    return {key: getattr(factor, key) for key in (*_FACTOR_KEYS, *given)}


def _with_tuples(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()
    }
