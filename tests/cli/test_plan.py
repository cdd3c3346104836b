import csv
import json
from html.parser import HTMLParser

import jax
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.cli.main import main
from tests.planning.cases import MR, assert_holds, network_of

RADIO = ["--operation=distributed", "--combiner=mr", "--antennas=2", "--pilot-symbols=3"]
UES = ["<script>alert(1)</script>", "=1+1", "Café $x^$", "007"]
ORIGIN = cf.files.Origin(lon_deg=9.2, lat_deg=47.1)


def write(path, heading, *columns):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([heading, *zip(*columns, strict=True)])
    return str(path)


def tables(folder, degrees=False, downlink=(6, 6, 6, 6)):
    network = jax.device_get(network_of(0))
    ap, ue = (ORIGIN.to_degrees(x) if degrees else x for x in (network.ap_xy_m, network.ue_xy_m))
    axes = ["lon", "lat"] if degrees else ["x", "y"]
    heading = ["name", *axes, "Cost (EUR)", "Existing", "Owner"]
    sites = [f"<b>{ap}" for ap in "abcdef"], *ap.T, range(100, 700, 100), "nnnnny", "pqrstu"
    users = UES, *ue.T, downlink, [2000] * 4
    return [
        *("--aps", write(folder / "aps.csv", heading, *sites)),
        *(
            "--ues",
            write(folder / "ues.csv", ["name", *axes, "DL Mbps", "Upload (kbit/s)"], *users),
        ),
    ]


def rows_of(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def test_from_tables_in_degrees_to_a_folder_that_opens_again(tmp_path, capsys):
    out, files = tmp_path / "plan", tables(tmp_path, degrees=True)
    assert main(["plan", *RADIO, *files, "--out", str(out), "--sleep-w=0.5", "--json"]) == 0
    printed, errors = capsys.readouterr()
    assert "ignored in" in errors and "'Owner'" in errors
    saved, record = cf.files.read_plan(out), json.loads(printed)
    plan, (setup,) = saved.plan, saved.setups
    assert (saved.system, setup.ue, saved.settings["minimise"]) == (MR, tuple(UES), "cost")
    assert plan.on.tolist() == record["on"] and plan.met.all() and plan.on[5] and not plan.on.all()
    assert plan.uplink_demand_mbps.tolist() == [2] * 4 and plan.cost[2] == 300
    assert (plan.consumed_w[~plan.on] == 0.5).all()
    assert plan.curve.share_met[-1] == 1 and len(saved.coverage.uplink_mbps) > 9000
    assert_holds(MR, setup.network, plan)

    assert [row["on"] == "1" for row in rows_of(out / "aps.csv")] == plan.on.tolist()
    assert rows_of(out / "ues.csv")[1]["ue"] == "'=1+1"
    features = json.loads((out / "plan.geojson").read_text("utf-8"))["features"]
    for feature, given in zip(features, rows_of(tmp_path / "aps.csv"), strict=False):
        expected = [float(given["lon"]), float(given["lat"])]
        assert feature["geometry"]["coordinates"] == pytest.approx(expected, abs=2e-7)
        assert feature["properties"]["name"] == given["name"]
    assert [x["properties"]["on"] for x in features[:6]] == plan.on.tolist()

    page = Page(out / "report.html")
    assert {*UES, "<b>f", f"{plan.downlink_mbps[0]:.2f}", "Assumptions"} <= set(page.texts)
    assert not {"script", "b", "link"} & page.tags
    assert len(page.sources) == 4 and all(x.startswith("data:image/png") for x in page.sources)

    # A plan in metres replaces it whole, and leaves no GeoJSON of the old one.
    with pytest.warns(cf.RangeWarning, match="given to UE '007'"):
        unmet = cf.plan(jax.random.key(0), MR, network_of(0), [1, 1, 1, 900], ue=UES)
    cf.files.write_plan(out, MR, cf.files.Setup.unnamed(network_of(0)), unmet)
    assert not (out / "plan.geojson").exists() and not (out / "curve.csv").exists()
    jax.tree.map(np.testing.assert_array_equal, vars(cf.files.read_plan(out).plan), vars(unmet))
    with pytest.raises(cf.InputError, match="`cf-jax plan`, not of `cf-jax allocate`"):
        cf.files.read_results(out)


@pytest.mark.filterwarnings("default::cf_jax.RangeWarning")
def test_draws_of_shadowing_and_an_impossible_demand(tmp_path, capsys):
    out, files = tmp_path / "plan", tables(tmp_path, downlink=(1, 1, 1, 900))
    more = ["--shadowing-draws=2", "--no-curve", "--no-coverage", "--fixed-on", "<b>a"]
    assert main(["plan", *RADIO, *files, *more, "--out", str(out)]) == 0
    printed, errors = capsys.readouterr()
    assert "given to UE '007'" in errors and "75.0% of all demands" in printed
    assert any("given to UE '007'" in text for text in Page(out / "report.html").texts)
    saved = cf.files.read_plan(out)
    first, second = (setup.network.gain_db for setup in saved.setups)
    assert 2 < np.std(first - second) < 10 and saved.plan.fixed_on.tolist() == [1, 0, 0, 0, 0, 1]
    assert [row["met"] for row in rows_of(out / "ues.csv")] == ["1", "1", "1", "0"] * 2


@pytest.mark.parametrize(
    ("downlink", "flags", "message"),
    [
        ((1, 1, 1, -4), [], "downlink demand of UE '007' is negative"),
        ((1, "", 1, 1), [], "downlink demand of UE '=1+1' is missing"),
        ((1, 1, 1, "lots"), [], "downlink demand of UE '007' is 'lots'"),
        ((1, 1, 1, 1), ["--uplink-symbols=0"], "UE '007' cannot be met, since uplink_symbols is 0"),
        ((1, 1, 1, 1), ["--fixed-on", "z"], "no AP is called 'z'"),
        ((1, 1, 1, 1), ["--cost-column", "price"], "'price' is not among"),
        ((1, 1, 1, 1), ["--share=0.9"], "only one"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(tmp_path, capsys, downlink, flags, message):
    files = tables(tmp_path, downlink=downlink)
    assert main(["plan", *RADIO, *files, *flags, "--out", str(tmp_path / "plan")]) == 2
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["aps.csv", "ues.csv"]
