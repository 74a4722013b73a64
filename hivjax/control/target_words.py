"""Reading a target from words. It loads no JAX, so that a study can be checked at once."""

import re
from typing import Any

from hivjax.errors import HivjaxError
from hivjax.names import split_names

CASCADE = ("diagnosed_percent", "on_art_percent_of_diagnosed", "suppressed_percent_of_on_art")
AS_OUTPUT = (
    "to bound a formula, make it one of the model's outputs and name that, "
    "as in outputs={'covered': lambda t, x, u, p: u.prep * x.S}"
)
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NAME = r"\w+(?:\[[^][]*])?"
_TARGET = re.compile(
    rf"(?:(?P<step>\d+)-(?P=step)-(?P=step)"
    rf"|(?P<names>{_NAME}(?: ?, ?{_NAME})*) ?(?P<sign>[<>])= ?(?P<bound>{NUMBER}))"
    # "always from 2030" reads better than "always by 2030", and means the same.
    rf"(?P<always> always)?(?: (?(always)(?:by|from)|by) (?P<by>{NUMBER}))?(?: until (?P<until>{NUMBER}))?"
    rf"(?: with probability (?P<probability>{NUMBER}))?"
)


def read_target(text: str) -> dict[str, Any]:
    """The arguments of a `Target`, from words such as "95-95-95 by 2030 with probability 0.9"."""
    if not (found := _TARGET.fullmatch(" ".join(text.split()))):
        if re.match(r"[^<>]*[*/+(][^<>]*[<>]", re.sub(_NAME, "", text)):
            raise HivjaxError(f"the target {text[:80]!r} cannot be read; {AS_OUTPUT}")
        raise HivjaxError(
            f"the target {text[:80]!r} cannot be read; write it in quotes, as '95-95-95 by 2030', "
            "'I <= 50 always' or 'new_infections <= 5000 by 2030 with probability 0.9'"
        )
    names = CASCADE if found["step"] else tuple(name.strip() for name in split_names(found["names"], ","))
    bound = {"at_most" if found["sign"] == "<" else "at_least": float(found["step"] or found["bound"])}
    rest = {key: float(found[key]) for key in ("by", "until", "probability") if found[key]}
    return {"output": names, **bound, **rest} | ({"always": True} if found["always"] else {})
