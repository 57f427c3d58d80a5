from support import FEW, awkward, drawn_text, random_frame, run

import phtests


def test_report_plots(rossi, rossi_model):
    assert "_control" in drawn_text(phtests.compare("$t_$", "event", "group", data=awkward(), **FEW).plot())
    assert len(phtests.check(rossi_model, rossi, **FEW).plot()) == 7
    six = random_frame(1, 300, groups=6)
    for outcome in [
        phtests.compare("time", "event", "group", data=six, **FEW),
        run(phtests.WeightedLogRankTest(), six),
        run(phtests.MaxComboTest(), six),
    ]:
        assert "Survival" in drawn_text(outcome.plot())
