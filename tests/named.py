"""A model whose names would be markup, formulas or hidden if they were not kept as text."""

from support import CURVE

import cvxyield as cy

NAMES = ['<b>&"x"', "[red]x", "=1+1", "$\\frac$ <script>alert(1)</script>", "_hidden"]


def named_model(count):
    names = (NAMES + [f"contract {index}" for index in range(count)])[:count]
    types = [
        cy.UserType(f"T{index}", 1 / count, (name,), [1.0], [[0.3]])
        for index, name in enumerate(names)
    ]
    publisher = cy.Publisher(
        [cy.Contract(name, 0.4 / count) for name in names],
        types,
        cy.Exchange.single(CURVE),
        name=NAMES[0],
    )
    model = cy.Model(publisher, publisher.sample(3000), 0.1)
    cy.constraints.quality_floor(model, 4.3, names[0])
    cy.constraints.revenue_floor(model, 0.1)
    return model
