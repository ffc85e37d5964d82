"""Seeded auctions whose truth is known."""

import numpy as np
import pandas as pd

SCALES = {
    ("top", "phone"): 4.0,
    ("top", "desktop"): 8.0,
    ("side", "phone"): 1.0,
    ("side", "desktop"): 2.0,
}
RESERVES = np.geomspace(0.1, 40, 400)


def auctions(count, seed=0):
    """Three bidders with log-normal values, whose scale follows `unit` and `device` but not
    `noise`.
    """
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"unit": ["top", "side"]}).sample(
        count, replace=True, random_state=random, ignore_index=True
    )
    frame["device"] = random.choice(["phone", "desktop"], count)
    frame["noise"] = random.choice(list("abcdefgh"), count)
    scales = np.array([SCALES[key] for key in zip(frame.unit, frame.device, strict=True)])
    values = np.sort(random.lognormal(0, 0.6, (count, 3)), axis=1) * scales[:, None]
    return frame.assign(highest=values[:, 2], second=values[:, 1])


def paid(frame, floors):
    return np.where(frame.highest >= floors, np.maximum(frame.second, floors), np.nan)


def censored(frame, floors):
    """As an exchange logs them: nothing under the floor, and the floor as the least second
    price.
    """
    return frame.assign(
        floor=floors,
        highest=frame.highest.where(frame.highest >= floors),
        second=paid(frame, floors),
    )


def part_of_best(exchange, truth, cost=0.0):
    """What the exchange's floors gain on fresh auctions, over the most that one floor for each true
    segment can.
    """
    ours = best = 0.0
    for _, rows in truth.groupby(["unit", "device"]):
        best += max(np.nansum(paid(rows, reserve) - cost) for reserve in RESERVES)
        for _, alike in rows.groupby("noise"):
            curve = exchange.curves[exchange.curve_index([], alike.iloc[0].to_dict())]
            ours += np.nansum(paid(alike, curve.reserve(cost)) - cost)
    return ours / best
