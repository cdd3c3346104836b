import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from cf_jax import Allocation, Comparison, InputError, Result, System, make_network, plots
from cf_jax.names import ENCODERS, POLICIES

AP_XY, UE_XY = [[0, 0], [100, 0], [0, 100]], [[10, 20], [80, 30]]
SERVES = np.array([[1, 0, 0], [1, 1, 0]], bool)
ALLOCATION = Allocation(SERVES, np.arange(2), np.ones(2), np.ones(2))
NOT_MATHS = r"_cost $\nonsense$"


@pytest.fixture
def ax():
    """Axes that must render, with every global setting left as it was."""
    before = dict(dict.items(matplotlib.rcParams))
    figure = Figure(dpi=30)
    yield figure.subplots()
    figure.draw_without_rendering()
    assert dict(dict.items(matplotlib.rcParams)) == before


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_policies_and_encoders_differ_in_colour_and_in_grey():
    labels = {*POLICIES, *ENCODERS, "ceiling"}
    for key in ("color", "marker"):
        assert len({plots.style(label)[key] for label in labels}) == len(labels)


@pytest.mark.parametrize("policy", ["dcc", "runs/mine"])
def test_a_power_rule_changes_only_the_line(policy):
    looks = [plots.style(policy + rule) for rule in ("", " + solver", " + equal", "+fractional")]
    looks.append(plots.style(policy + " + scalable"))
    assert len({(look["color"], look["marker"]) for look in looks}) == 1
    assert len({look["linestyle"] for look in looks}) == 5


def test_another_label_looks_the_same_in_every_process():
    assert plots.style("mine") == {"color": "#AA4499", "marker": "p", "linestyle": (0, (5, 1))}


def looks_on(ax):
    return [(line.get_color(), line.get_marker()) for line in ax.lines]


@pytest.mark.parametrize(
    "draw",
    [
        lambda curves, ax: plots.se_distribution(curves, ax=ax),
        lambda curves, ax: plots.se_against_ues([1, 2], curves, ax=ax),
        lambda curves, ax: plots.over_time([1, 2], curves, "SE", ax=ax),
    ],
)
def test_curves_in_one_figure_differ(draw, ax):
    labels = ["cell-free", "co-located, same total power", *(f"scheme {n}" for n in range(28))]
    assert len({(x["color"], x["marker"]) for x in map(plots.style, labels)}) < len(labels)
    assert plots.style(labels[0]) != plots.style(labels[1])
    for some in labels[:1], labels[1:]:
        draw(dict.fromkeys(some, (1, 2)), ax)
    colours, markers = zip(*looks_on(ax)[:7], strict=True)
    assert (len(set(colours)), len(set(markers)), len(set(looks_on(ax)))) == (7, 7, len(labels))


def test_a_label_keeps_its_look_unless_that_is_taken(ax):
    ax.plot([1], label="by hand", **plots.style("dcc"))
    plots.se_distribution({label: [1] for label in ("dcc", "dcc + equal", "edge", "mine")}, ax=ax)
    by_hand, dcc, equal, *others = looks_on(ax)
    assert by_hand != dcc == equal
    assert others == [(x["color"], x["marker"]) for x in map(plots.style, ("edge", "mine"))]


def test_the_map_joins_each_ue_to_its_aps(ax):
    network = make_network(System(), AP_XY, UE_XY)
    assert plots.cluster_map(network, ALLOCATION, ue=[NOT_MATHS, "b"], ax=ax) is ax
    expected = [[UE_XY[0], AP_XY[0]], [UE_XY[1], AP_XY[0]], [UE_XY[1], AP_XY[1]]]
    assert sorted(x.tolist() for x in ax.collections[0].get_segments()) == sorted(
        np.array(expected).tolist()
    )
    assert [text.get_text() for text in ax.texts] == [NOT_MATHS, "b"]
    assert legend(ax) == ["UE's strongest link", "weaker link", "AP", "idle AP", "UE"]
    assert ax.get_xlabel() == "x (m)"


def test_without_positions_links_are_marked_on_the_gains(ax):
    network = make_network(System(), gain_db=[[-80, -np.inf, -99], [-90, -70, -98]])
    plots.cluster_map(network, ALLOCATION, ap=["a", NOT_MATHS, "c"], ax=ax)
    assert_array_equal(ax.lines[0].get_xydata(), [[0, 0], [0, 1], [1, 1]])
    assert ax.images[0].get_array().mask.sum() == 1
    assert ax.get_xticklabels()[1].get_text() == NOT_MATHS


def test_the_distribution_is_cumulative_and_joins_what_is_drawn(ax):
    plots.se_distribution({"dcc": [[3, 1], [2, 4]]}, ax=ax)
    plots.se_distribution({NOT_MATHS: [2]}, ax=ax)
    assert_allclose(ax.lines[0].get_xydata().T, [[1, 1, 2, 3, 4], [0, 0.25, 0.5, 0.75, 1]])
    assert legend(ax) == ["dcc", NOT_MATHS]
    assert "b/s/Hz" in ax.get_xlabel() and ax.get_xlim()[0] <= 0


def test_se_against_ues_is_sorted_with_intervals_and_gaps(ax):
    means = {"edge": [1, 3, 2], "joint": [None, 4, 3]}
    plots.se_against_ues([40, 10, 20], means, {"edge": [0.1, 0.3, 0.2]}, ax=ax)
    assert_array_equal(ax.lines[0].get_xydata(), [[10, 3], [20, 2], [40, 1]])
    assert_array_equal(ax.lines[1].get_ydata(), [4, 3, np.nan])
    assert_allclose(ax.collections[1].get_segments()[0], [[10, 2.7], [10, 3.3]])
    assert ax.lines[0].get_color() == plots.style("edge")["color"]


def comparison(uplink=1.0, counts=(2, 4), objective="max_min"):
    """Three networks at each K, in which every UE gets `uplink / K` and `5 / K`."""
    rows, results = [], []
    for count in counts:
        se = {
            "uplink": np.full((3, count), uplink / count),
            "downlink": np.full((3, count), 5 / count),
        }
        names = "{}_score", "mean_{}_se"
        measures = {name.format(link): se[link][:, 0] for link in se for name in names}
        about = {"policy": "dcc", "num_ues": count, "num_aps": 3}
        rows.append(about | Comparison.summary(measures))
        results.append(Result(*se.values(), None, None))
    return Comparison(rows, objective, None, None, [], results)


def test_a_comparison_against_k(ax):
    plots.se_against_ues(comparison(objective="sum_se"), measure="downlink_score", ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), [[2, 2.5], [4, 1.25]])
    assert ax.get_ylabel() == "Sum of downlink SE (b/s/Hz)"


def test_rates_stand_beside_the_se_where_all_rows_have_one_band(ax):
    found = comparison()
    for row in found.rows:
        row["bandwidth_hz"] = 5e6
    (rates,) = plots.se_against_ues(found, ax=ax).child_axes
    ax.figure.draw_without_rendering()
    assert_allclose(rates.get_ylim(), np.multiply(5, ax.get_ylim()))
    assert rates.get_ylabel() == "Mb/s in 5 MHz"
    found.rows[0]["bandwidth_hz"] = 1e6
    ax.clear()
    assert not plots.se_against_ues(found, ax=ax).child_axes


def test_a_comparison_with_no_uplink_data_shows_its_downlink(ax):
    plots.se_distribution(comparison(0, [2]), ax=ax)
    assert set(ax.lines[0].get_xdata()) == {2.5}
    assert ax.get_xlabel() == "Downlink SE (b/s/Hz)"


def test_a_sweep_over_numbers_has_a_curve_for_each_policy_and_k(ax):
    plots.sweep({-80: comparison(1), -90: comparison(4)}, NOT_MATHS, ax=ax)
    assert legend(ax) == ["dcc, K=2", "dcc, K=4"]
    assert_allclose(ax.lines[1].get_xydata(), [[-90, 1], [-80, 0.25]])
    assert ax.get_ylabel() == "Worst uplink SE (b/s/Hz)"


def test_a_sweep_over_names_and_functions_keeps_their_order(ax):
    plots.sweep({NOT_MATHS: comparison(2, [2]), legend: comparison(4, [2])}, ax=ax)
    assert [text.get_text() for text in ax.get_xticklabels()] == [NOT_MATHS, "legend"]
    assert_allclose(ax.lines[0].get_ydata(), [1, 2])


def test_training_curves_skip_empty_cells_and_a_half_written_row(ax, tmp_path):
    rows = "step,loss,uplink_se,downlink_se,skipped\n0,,0.5,0.6,0\n1,-1,,,0\n2,-2,1.5,1.6,0\n3,-"
    (tmp_path / "log.csv").write_text(rows)
    plots.training_curves(tmp_path, ax=ax)
    assert_array_equal(ax.lines[1].get_xydata(), [[0, 0.6], [2, 1.6]])
    assert_array_equal(ax.figure.axes[1].lines[0].get_xydata(), [[1, -1], [2, -2]])
    assert legend(ax) == ["uplink", "downlink", "loss"]


def test_without_axes_a_figure_is_made():
    from matplotlib import pyplot

    figure = plots.se_distribution({"dcc": [1, 2]}).figure
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)


def test_bad_input_is_refused(tmp_path):
    network = make_network(System(), AP_XY, UE_XY)
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    for draw, expected in [
        (lambda: plots.cluster_map(network, ALLOCATION, ue=["a"]), "2 names"),
        (lambda: plots.cluster_map(make_network(System(), UE_XY, AP_XY), ALLOCATION), "shape"),
        (lambda: plots.se_distribution({"dcc": [1, np.nan]}), "finite"),
        (lambda: plots.se_against_ues([1, 2], {"dcc": [1]}), "2 values"),
        (lambda: plots.se_against_ues([1], {"dcc": [1]}, {"edge": [1]}), "'edge'"),
        (lambda: plots.se_distribution(comparison()), "num_ues must be one of"),
        (lambda: plots.se_against_ues(comparison(), measure="relative_uplink"), "measure must be"),
        (lambda: plots.sweep([comparison()]), "maps each value"),
        (lambda: plots.sweep({1: comparison(), 2: comparison(objective="sum_se")}), "no axis"),
        (lambda: plots.training_curves(tmp_path), r"log\.csv"),
        (lambda: plots.training_curves(tmp_path / "other.csv"), "no column 'loss'"),
    ]:
        with pytest.raises(InputError, match=expected):
            draw()
