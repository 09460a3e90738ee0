import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxprice as jp


def test_numbers_come_in_any_form_and_rights_become_signs():
    option = jp.European(pd.Series([90, 110], index=[7, 3]), 1, right=pd.Series(["call", " PUT"]))
    assert option.strike.tolist() == [90.0, 110.0] and option.right.tolist() == [1.0, -1.0]
    assert type(option.expiry) is float


def test_values_are_immutable_copies():
    strikes = np.array([90.0, 110.0])
    option = jp.European(strikes, 1.0)
    strikes[0] = 0.0
    assert option.strike[0] == 90.0
    with pytest.raises(dataclasses.FrozenInstanceError):
        option.expiry = 2.0


def test_a_count_of_dates_is_static_and_a_list_is_a_leaf():
    def leaves(dates):
        return len(jax.tree.leaves(jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out", dates=dates)))

    assert leaves(12) == leaves(None) == leaves([0.5, 1.0]) - 1


def test_unflattening_bypasses_the_constructor():
    assert jax.tree.map(lambda _: "axis", jp.European(100.0, 1.0)).right == "axis"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.European(100.0, 1.0, right="cal"), "right must be .* 'cal'"),
        (lambda: jp.European("abc", 1.0), "strike must be a number"),
        (lambda: jp.Barrier(100.0, 1.0, barrier=90.0, kind="down"), "kind must be one of 'down-and-out'"),
        (lambda: jp.Barrier(100.0, 1.0, barrier=90.0, kind="up-and-in", dates=2.5), "dates must be"),
        (lambda: jp.Asian(100.0, 1.0, average="geometric", past_fixings=[99.0]), "need dates"),
        (lambda: jp.Asian(100.0, 1.0, average="geometric", dates=()), "at least one fixing"),
        (lambda: jp.Bermudan(100.0, 1.0, dates=None), "use American"),
        (lambda: jp.Bermudan(100.0, 1.0, dates=10**9), "at most 100,000"),
        (lambda: jp.Recursion(modes=0), "modes must be a whole number"),
    ],
)
def test_constructors_name_what_is_wrong(make, message):
    with pytest.raises(ValueError, match=message):
        make()
