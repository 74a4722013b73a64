import numpy as np
import pytest

import hivjax as hj


def care(t, x, u, p):
    return {
        "infection": hj.Flow("S", "D", p.risk * x.S, infection=True),
        "start": hj.Flow("D", "T", (p.start + u.push) * x.D),
        "suppress": hj.Flow("T", "V", p.suppress * x.T),
        "stop_T": hj.Flow("T", "D", p.stop * x.T),
        "stop_V": hj.Flow("V", "D", p.stop * x.V),
        "death": hj.Flow("D", None, p.die * x.D, death=True),
    }


@pytest.fixture(scope="session")
def clinic():
    """Every value is an argument, so its changed copies share their compiled programs."""
    return hj.Model(
        name="clinic",
        flows=care,
        initial={"S": 1e5, "D": 4e3, "T": 1e3, "V": 3e3},
        parameters={"risk": 0.02, "start": 0.6, "suppress": 2, "stop": 0.05, "die": 0.1, "idle": 1},
        controls={"push": hj.Control(0, 1)},
        outputs={"rate": lambda t, x, u, p: p.risk},
        running_cost=lambda t, x, u, p: x.D + sum(u[name] ** 2 for name in u),
        uncertainty={"risk": (0.01, 0.03), "D": (3e3, 5e3)},
        span=(2020, 2035),
    )


@pytest.fixture(scope="session")
def at_start():
    """The arguments of a system's functions at a model's start, so that nothing need be solved."""

    def arguments(model, **changes):
        system, controls, values = model.system, model.baseline, model.values
        for name, value in changes.items():
            group, cells = (system.controls, controls) if name in model.controls else (system.values, values)
            cells[group.rows(name)] = np.ravel(value)
        p, x = system.start(values)
        return model.span[0], x, system.controls.split(controls), p

    return arguments
