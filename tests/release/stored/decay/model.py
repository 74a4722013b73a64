import hivjax as hj

model = hj.Model(
    name="decay",
    flows=lambda t, x, u, p: {"death": hj.Flow("I", None, p.rate * x.I, death=True)},
    initial={"I": 1000},
    parameters={"rate": 0.1},
    span=(2020, 2030),
    units={"I": "people"},
)
