"""``python -m phtests.demo``: a Cox model of the bundled cirrhosis trial, checked and repaired."""

import textwrap

import phtests


def _say(text: str) -> None:
    print(textwrap.fill(text, 80), flush=True)


def main() -> None:
    from lifelines import CoxPHFitter

    data = phtests.datasets.load_cirrhosis()
    _say("Days to death of 312 patients with biliary cirrhosis, by five covariates.")
    print("\n>>> report = phtests.check(CoxPHFitter().fit(data, 'time', 'event'), data)", flush=True)
    report = phtests.check(CoxPHFitter().fit(data, "time", "event"), data, random_state=0)
    print(report)
    for finding in [*report.findings.values(), *report.form_findings.values()]:
        print()
        _say(finding.description)

    print("\n>>> model = report.repair()\n>>> model.hazard_ratio('protime', times=[365, 1825])")
    model = report.repair()
    print(model.hazard_ratio("protime", times=[365, 1825]).round(2))
    print("\n>>> phtests.check(model, data)")
    print(phtests.check(model, data, random_state=0))
    print("\nTo compare arms: phtests.compare('time', 'event', 'group', data=trial)")


if __name__ == "__main__":
    main()
