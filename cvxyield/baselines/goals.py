"""What the policies for guaranteed delivery ask of a book."""

from __future__ import annotations

import cvxyield as cy


def check_counts_impressions(publisher: cy.Publisher) -> None:
    for contract in publisher.contracts:
        if contract.consumes or contract.event_rates:
            raise cy.InputError(
                f"this published policy counts only impressions, and contract {contract.name!r} "
                'has a goal in another unit; compare with "msvv" or "mirror-descent"'
            )
