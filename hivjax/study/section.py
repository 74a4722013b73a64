"""The base of every table in a study file, and how a mistake in one is put into a single line."""

import re
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from hivjax.errors import HivjaxError, suggest


def _whole(value: Any) -> Any:
    """TOML reads 1e5 as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


# Strict, so that `true` or "0,5" is never taken for a number.
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Whole = Annotated[int, Field(strict=True, ge=0, lt=2**63), BeforeValidator(_whole)]
Count = Annotated[int, Field(strict=True, ge=1, lt=2**63), BeforeValidator(_whole)]
_BRANCH = re.compile(r"(dict|list|\w+-[\w-]+)\[")  # how pydantic names a member of a union
_OTHER_NAMES = {"parameters": "values", "initial": "values"}  # as `Model` has them


class Section(BaseModel):
    """Frozen, and an unknown key is refused with the nearest known one. Validators raise `HivjaxError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                meant = _OTHER_NAMES[key] if _OTHER_NAMES.get(key) in cls.model_fields else key
                raise HivjaxError(f"unknown key {key!r}; {suggest(meant, cls.model_fields)}")
        return given


def explain(error: ValidationError) -> str:
    """The first mistake, by its dotted key."""
    first = error.errors(include_url=False)[0]
    key = ".".join(
        str(part) for part in first["loc"] if not isinstance(part, int) and not _BRANCH.match(part)
    )
    if first["type"] == "missing":
        return f"{key} is missing; add it"
    if first["type"] == "value_error":
        message = first["msg"].removeprefix("Value error, ")
        return message if not key or key in message else f"in {key}: {message}"
    wanted = (
        "Input should be a table of keys" if first["type"] in ("model_type", "dict_type") else first["msg"]
    )
    return f"{key} is {repr(first['input'])[:60]}; {wanted[0].lower()}{wanted[1:]}".replace(
        "; input ", "; it "
    )
