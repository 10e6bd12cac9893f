"""Tables of flows, levels and balances."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.gauges.helpers import DAYS, MM, read

BALANCE = np.round(
    np.where(np.arange(len(DAYS)) == 5, -99, MM * 7 - 120 * np.sin(np.arange(len(DAYS))) ** 2), 1
)


def lines(header, *columns):
    return [header, *(",".join(map(str, row)) for row in zip(DAYS.date, *columns, strict=True))]


def test_a_deficit_is_a_value_and_a_code_is_none():
    coded = np.where(DAYS.month == 3, -9999, BALANCE)
    found = read(lines("date,Nord,Ost", BALANCE, coded), kind="amount")
    assert_array_equal(found.T, [BALANCE, np.where(DAYS.month == 3, np.nan, BALANCE)])
    with pytest.raises(ValueError, match="kind='amount'"):
        read(lines("date,Nord", BALANCE))


@pytest.mark.parametrize(("units", "kind"), [("m3/s", None), ("cfs", None), ("m", "state")])
def test_a_state_is_averaged(units, kind):
    found = read(lines("date,Nord,Ost", 300 + MM, 200 + MM), units, kind=kind)
    assert found.kcde.totals("year").values[0] == pytest.approx(np.array([300, 200]) + MM.mean())


def test_different_variables_are_not_taken_for_stations():
    table = lines("date,rain,flow", MM, MM + 3)
    with pytest.raises(ValueError, match="columns="):
        read(table, "m3/s")
    assert_array_equal(read(table, "m3/s", columns="flow")[:, 0], MM + 3)


def test_misspelt_units_are_no_state():
    with pytest.raises(ValueError, match="not those of precipitation"):
        read(lines("date,Nord", MM), "milimeter")
