"""A study's `[derive]` section."""

from hivjax.study.section import Section


class DeriveSection(Section):
    """What `hivjax derive` checks. docs/formulas.md describes it."""

    check: dict[str, str] = {}
