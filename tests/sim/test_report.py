from html.parser import HTMLParser

import networkx as nx

from anabranch.sim import WORKLOADS, Cluster, Simulation, Workload
from anabranch.sim.charts import missing_by_column
from tests.helpers import create

MARKUP = '</title><script src="x">&amp;\'</script>'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.classes, self.text = set(), set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(dict(attributes))
        self.classes.append(dict(attributes).get("class"))

    def handle_data(self, data):
        self.text += data


def test_the_page_shows_every_commit_partition_and_step_and_loads_nothing():
    run = Simulation(nodes=4, storage="memory").run(1)
    page = Page(run.to_html())
    in_legend = 1
    assert page.classes.count("commit") == run.counts["commit"] + in_legend
    cuts = page.classes.count("cut") + page.classes.count("cut one-way")
    assert cuts - 2 * in_legend == run.counts["partition"] > 0
    assert all(step.text in page.text for step in run.steps)
    assert not page.attributes & {"src", "href"}
    assert "url(" not in page.text and "passed" in page.text


def test_names_and_messages_stay_text():
    class Marked(Workload):
        def step(self, cluster, name, rng):
            create(cluster[name], MARKUP + str(rng.random()), collection=MARKUP)
            return MARKUP + "\ud800"

        def check_settled(self, cluster):
            raise AssertionError(MARKUP)

    graph = nx.path_graph([MARKUP, "<i>", "<b>x"])
    run = Simulation(topology=graph, storage="memory", workloads=[*WORKLOADS, Marked]).run(0)
    page = Page(run.to_html().encode().decode())
    assert not page.tags & {"script", "i", "b"}
    assert f"node {MARKUP}: committed {MARKUP}/{MARKUP}" in page.text
    assert "Broken at" in page.text


def test_divergence_counts_the_events_that_each_node_lacks():
    with Cluster(3) as cluster:
        cluster.partition([0], seconds=5)
        for id in "ab":
            create(cluster[0], id)
        create(cluster[1], "c")
        cluster.run(10)
    columns = list(missing_by_column(cluster._world.trace, 10))
    assert columns[0] == (6, {0: 1, 1: 2, 2: 3})
    assert columns[len(columns) // 4] == (5, {0: 1, 1: 2, 2: 2})
    assert columns[-1] == (0, {0: 0, 1: 0, 2: 0})


def test_a_run_without_steps_has_a_page():
    assert "passed" in Page(Simulation(nodes=1, steps=0).run().to_html()).text
