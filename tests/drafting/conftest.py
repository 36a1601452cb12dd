from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

START = datetime(2024, 3, 1)


@pytest.fixture(scope="session")
def ward():
    """40 patients. Three go to intensive care, and one has an X-ray before the triage."""
    random, rows = np.random.default_rng(1), []
    for patient in range(40):
        kinds = ["Arrival", "Triage", "Lab", "X-ray", "Lab", *["ICU"] * (patient < 3), "Leave"]
        if patient == 7:
            kinds.insert(1, "X-ray")
        for step, kind in enumerate(kinds):
            lactate = round(8.5 if patient < 3 else random.uniform(0.5, 3), 1)
            at = START + timedelta(hours=5 * patient + step)
            rows.append((f"{patient:03}", at, kind, lactate if kind == "Lab" else None))
    return pl.DataFrame(rows, ["patient", "time", "activity", "lactate"], orient="row")


@pytest.fixture(scope="session")
def taxis():
    """Six taxis. Each stands at its own home at night, and all meet at noon."""
    random, rows = np.random.default_rng(2), []
    for taxi in range(6):
        for step in range(96):
            at, place = START + timedelta(minutes=30 * step), random.uniform(0, 0.2, 2)
            if at.hour < 5:
                place = (0.0111 + taxi * 0.03, 0.1511)
            elif at.hour in (12, 13):
                place = (0.1011, 0.0511)
            rows.append((taxi, at, round(116.3 + place[0], 5), round(39.8 + place[1], 5)))
    return pl.DataFrame(rows, ["taxi", "time", "lon", "lat"], orient="row")
