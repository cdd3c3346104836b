import dataclasses

import numpy as np
import pytest

import cf_jax as cf


@pytest.mark.parametrize("uncertainty", [False, True])
def test_the_picture_holds_the_map_where_it_is_surveyed(site, uncertainty):
    named = dataclasses.replace(site, ap_names=("a", "$b", "c", "d"))
    ax = cf.plots.site_map(named, "$b", uncertainty=uncertainty)
    ax.figure.canvas.draw()
    shown_db, surveyed = ax.collections[0].get_array(), np.asarray(site.surveyed)
    xy_m = site.grid.nodes_m(surveyed.shape)[surveyed]
    expected_db = (named.uncertainty_db if uncertainty else named.gain_db)(xy_m)[:, 1]
    assert np.array_equal(shown_db.mask, ~surveyed) and ax.get_title() == "$b"
    assert np.allclose(shown_db[surveyed], expected_db)


@pytest.mark.parametrize("ap", [4, -1, "roof"])
def test_an_unknown_ap_is_refused(site, ap):
    with pytest.raises(cf.InputError, match="from 0 to 3"):
        cf.plots.site_map(site, ap)
