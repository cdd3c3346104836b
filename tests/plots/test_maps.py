import itertools

import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text

import cf_jax as cf


def test_line_weights_follow_the_gain_and_are_in_the_legend():
    xy_m = [[0, 0], [50, 0], [100, 0]]
    network = cf.make_network(cf.System(), xy_m, [[10, 10]], [[-95, -80, -89]])
    ax = Figure().subplots()
    cf.plots.cluster_map(network, cf.Allocation(np.ones((1, 3)), *np.zeros((3, 1))), ax=ax)
    (links,) = ax.collections
    widths = zip(links.get_segments(), links.get_linewidths(), strict=True)
    by_x = {segment[1, 0]: width for segment, width in widths}
    shown = {line.get_label(): line.get_linewidth() for line in ax.get_legend().get_lines()}
    assert by_x[50] == shown["UE's strongest link"] > by_x[100] == shown["within 10 dB of it"]
    assert by_x[100] > by_x[0] == shown["weaker link"]


def test_at_120_links_no_name_covers_another_or_a_marker():
    rng = np.random.default_rng(1)
    ap_xy_m, ue_xy_m = rng.uniform(0, 500, (28, 2)), rng.uniform(0, 500, (40, 2))
    network = cf.make_network(cf.System(), ap_xy_m, ue_xy_m)
    gain_db = np.asarray(network.gain_db)
    allocation = cf.Allocation(gain_db >= np.sort(gain_db)[:, [-3]], *np.zeros((3, 40)))
    names = {"ue": [f"Desk {k}" for k in range(40)], "ap": [f"Mast {k}" for k in range(28)]}
    figure = Figure(layout="constrained")
    ax = cf.plots.cluster_map(network, allocation, **names, ax=figure.subplots())
    # The size changes after the names are written.
    for inches, least in (7, 68), (4, 30):
        figure.set_size_inches(inches, inches)
        figure.draw_without_rendering()
        boxes = [Text.get_window_extent(text) for text in ax.texts if text.get_visible()]
        assert len(boxes) >= least
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
        points = ax.transData.transform(np.concatenate([ap_xy_m, ue_xy_m]))
        assert not any(box.count_contains(points) for box in boxes)
