"""`help()` is enough: each public name explains its parameters, and has an example that runs."""

import doctest
import inspect
import operator
import re
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import pytest

import cvxjko as jko

NAMES = [name for name in jko.__all__ if name not in ("exact", "plotting")]
NAMES += [f"{part}.{name}" for part in ("exact", "plotting") for name in getattr(jko, part).__all__]


def section(thing, title):
    """The unindented lines of a section of a NumPy-style docstring."""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+$|\Z)", inspect.getdoc(thing), re.M | re.S)
    return found and re.findall(r"^\S.*", found[1], re.M)


def with_methods(thing):
    own = vars(thing) if inspect.isclass(thing) else ()
    return [thing, *(getattr(thing, name) for name in own if not name.startswith("_"))]


@pytest.mark.parametrize("name", NAMES)
def test_each_parameter_is_explained_and_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = operator.attrgetter(name)(jko)
    assert section(thing, "Examples")
    for each in filter(callable, with_methods(thing)):
        is_result = inspect.isclass(each) and not section(each, "Parameters")
        if is_result:  # which only cvxjko builds
            assert section(each, "Attributes") or issubclass(each, Exception)
        elif each.__doc__:  # or else it overrides a method that has one
            listed = [line.split(" : ")[0] for line in section(each, "Parameters") or ()]
            wanted = [p for p in inspect.signature(each).parameters if p != "self"]
            assert re.findall(r"\w+", " ".join(listed)) == wanted, each
    assert inspect.isclass(thing) or section(thing, "Returns")

    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for example in doctest.DocTestFinder().find(thing, name, globs={}):
        runner.run(example)
    plt.close("all")
    assert runner.tries and not runner.failures


def cells_of(html):
    return [[cell.text for cell in row] for row in ElementTree.fromstring(html).iter("tr")]


def test_a_notebook_shows_cells_solutions_and_runs_as_small_tables():
    class Marked(jko.Entropy):
        def __repr__(self):
            return "<script>"

    line = jko.Domain.interval(0, 1)
    cells = cells_of(jko.laguerre_cells([0, 1], [0, 0.25], line)._repr_html_())
    assert cells[1:] == [["0", "0", "0", "0.25", "0.125"], ["1", "1", "0.25", "0.75", "0.625"]]
    run = jko.flow(jko.sample_density("1", line, 20), Marked(), line, 0.1, 12, "stencil", "newton")
    steps, rows = cells_of(run._repr_html_()), cells_of(run.solutions[0]._repr_html_())
    assert len(steps) == len(rows) == 10 and "<script>" not in run._repr_html_()
    assert steps[-1][:2] == ["12", "1.2"] and rows[-1] == [
        "19",
        "0.975",
        "0.05",
        "0.975",
        "0.05",
        "1",
    ]


def test_a_notebook_shows_a_step_as_its_formula():
    class My_Own(jko.Power):
        pass

    energy = jko.Power(3) + 2 * jko.QuadraticPotential((1, 0)) + jko.MaxDensity(5) + My_Own(2)
    step = jko.Step(jko.Measure([(0, 0)]), energy, jko.Domain.box(0, 0, 1, 1), 1e-5)
    formula = step._repr_latex_()
    assert r"U(r) = \frac{r^{3}}{3 - 1} + \operatorname{MyOwn}(r)" in formula
    assert r"V(x) = 2 \cdot |x - (1, 0)|^2" in formula and r"a_p \le 5" in formula
    assert "10^{-5}" in formula and "W(" not in formula
