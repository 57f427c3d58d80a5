import json
import pickle
import re

import pytest
from lifelines import CoxPHFitter
from support import FEW, load

import phtests


@pytest.mark.parametrize("kind", ["check", "compare"])
def test_pages_are_self_contained_and_escaped(kind, tmp_path):
    from matplotlib import pyplot

    label = "<b>x</b>"
    d = load("gastric").rename(columns={"group": label})
    if kind == "check":
        report = phtests.check(CoxPHFitter().fit(d, "time", "event"), d, **FEW)
    else:
        report = phtests.compare("time", "event", d[label].map({0: "<script>", 1: "é"}), data=d, **FEW)
    figures = pyplot.get_fignums()
    report.to_html(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert pyplot.get_fignums() == figures
    for html in (page, report._repr_html_()):
        assert "&lt;b&gt;x&lt;/b&gt;" in html
        assert "<b>" not in html
        assert "<script" not in html
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"]
    assert pickle.loads(pickle.dumps(report)).to_dict() == json.loads(json.dumps(report.to_dict(), allow_nan=False))
