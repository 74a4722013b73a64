"""A description as a `hj.Model`, written as a user would write it."""

import jax
import jax.numpy as jnp

import hivjax as hj

FUNCTIONS = {name: getattr(jnp, name) for name in ("maximum", "minimum", "where", "clip", "exp", "abs")}
FUNCTIONS["relu"] = jax.nn.relu


def build(model, **more):
    parameters = {name: each.value for name, each in model.quantities.items() if not each.typed_in}

    def rates(t, x, u, p):
        scope = FUNCTIONS | model.values | {"t": t}
        for given, names in ((x, model.initial), (u, model.controls), (p, parameters)):
            scope |= {name: getattr(given, name) for name in names}
        scope |= {name: model.signal(name, scope) for name in model.thresholds | model.pulses}
        return model.rates(scope)

    def flows(t, x, u, p):
        return {
            name: hj.Flow(flow.source, flow.target, rate, infection=flow.infection)
            for (name, flow), rate in zip(model.flows.items(), rates(t, x, u, p)[:-1], strict=True)
        }

    return hj.Model(
        name="random",
        flows=flows,
        initial=model.initial,
        parameters=parameters,
        controls={name: hj.Control(0, control.upper) for name, control in model.controls.items()},
        running_cost=lambda t, x, u, p: rates(t, x, u, p)[-1],
        span=(model.start, model.times[-1]),
        time_unit=model.time_unit,
        **more,
    )


def build_under(model, bound):
    """The model, and the arguments of `optimize` that state a `Bound`."""

    def level(t, x, u, p):
        return eval(bound.formula, {name: group[name] for group in (x, u) for name in group})

    if bound.when == "in total":
        return build(model, spending={next(iter(model.controls)): level}), {"total_budget": bound.value}
    name = bound.formula if bound.formula in model.initial else "level"
    side = {"at_most" if bound.sign > 0 else "at_least": bound.value}
    when = {"always": True} if bound.when == "always" else {"by": model.times[-1]}
    outputs = {} if name in model.initial else {name: level}
    return build(model, outputs=outputs), {"targets": [hj.Target(name, **side, **when)]}
