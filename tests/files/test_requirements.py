import pytest

import cf_jax as cf


def read(tmp_path, ues=("Downlink", "10", "2.5"), aps=("Owner", "p", "q"), **options):
    for name, (heading, first, second) in {"aps": aps, "ues": ues}.items():
        text = f"name;x;y;{heading}\n{name[0]}1;0;5;{first}\n{name[0]}2;90;40;{second}\n"
        (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
    (setup,) = cf.files.read_setups(cf.System(), aps=tmp_path / "aps.csv", ues=tmp_path / "ues.csv")
    return cf.files.read_requirements(setup, **options)


@pytest.mark.parametrize(
    "column",
    [
        ("downlink_mbps", "10", "2.5"),
        ("DL (Mb/s)", "10", "2,5"),
        ("Required download speed [Mbit/s]", "10", "2.5"),
        ("minRateDown", "10", "2.5"),
        ("demand_dl_kbps", "10000", "2500"),
        ("Downlink minimum bps", "1e7", "2500000"),
        ("Gbps down", "0.01", "0.0025"),
        ("DL demand", "10 Mbps", "2500 kb/s"),
    ],
)
def test_a_demand_is_read_in_its_unit(tmp_path, column):
    found = read(tmp_path, column)
    assert found.downlink_mbps.tolist() == pytest.approx([10, 2.5]) and not found.uplink_mbps.any()
    assert list(found.ignored.values()) == [["Owner"]]


def test_a_demand_with_no_direction_is_the_downlinks_unless_named(tmp_path):
    column = "Demand (Mb/s)", "10", "0"
    with pytest.warns(UserWarning, match="as the downlink's demand"):
        assert read(tmp_path, column).downlink_mbps.tolist() == [10, 0]
    found = read(tmp_path, column, uplink_column="demand mb/s")
    assert found.uplink_mbps.tolist() == [10, 0] and not found.downlink_mbps.any()


def test_a_default_fills_only_the_empty_cells(tmp_path):
    found = read(tmp_path, ("UL", "", "3"), uplink_mbps=7, downlink_mbps=1)
    assert (found.uplink_mbps.tolist(), found.downlink_mbps.tolist()) == ([7, 3], [1, 1])


def test_costs_and_fixed_aps(tmp_path):
    found = read(tmp_path, aps=("Installation cost;Already built?", "€1.200,50;Yes", "0;"))
    assert found.cost.tolist() == [1200.5, 0] and found.fixed_on.tolist() == [True, False]
    assert not found.ignored


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"ues": ("speed", "1", "2")}, "no UE has a demand.*'speed'"),
        ({"ues": ("downlink_se", "1", "2")}, "no UE has a demand"),
        ({"ues": ("DL;Download", "1;1", "2;2")}, "both 'DL' and 'Download'"),
        ({"ues": ("DL (MB/s)", "1", "2")}, "may be bytes"),
        ({"ues": ("DL", "1", "10k")}, "UE 'u2' is '10k', not a number"),
        ({"ues": ("DL", "n/a", "1")}, "UE 'u1' is missing"),
        ({"aps": ("cost", "$5", "€5")}, "use one"),
        ({"aps": ("cost", "5", "")}, "cost of AP 'a2' is missing"),
        ({"aps": ("existing", "maybe", "no")}, "whether AP 'a1' must be on"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, tables, message):
    with pytest.raises(cf.InputError, match=message):
        read(tmp_path, **tables)
