"""``python -m phtests.demo``: a Cox model of the bundled breast cancer cohort, checked and repaired."""

import textwrap

import phtests


def _say(text: str) -> None:
    print(textwrap.fill(text, 80), flush=True)


def main() -> None:
    from lifelines import CoxPHFitter

    data = phtests.datasets.load_rotterdam()
    data["event"] = data["event"] > 0
    _say("Days to relapse or death of 2,982 women with breast cancer.")
    print(">>> cox = CoxPHFitter().fit(data, 'time', 'event', formula='age + er + grade')")
    print(">>> report = phtests.check(cox, data, time_unit='days')", flush=True)
    cox = CoxPHFitter().fit(data, "time", "event", formula="age + er + grade")
    report = phtests.check(cox, data, time_unit="days", random_state=0)
    _say(report.verdict)
    for cause in report.causes:
        print()
        _say(cause.description)

    print("\n>>> phtests.check(report.repair(), data)", flush=True)
    print(phtests.check(report.repair(), data, random_state=0))
    print(">>> report.validate()", flush=True)
    _say(report.validate().verdict)
    print("\nTo compare arms: phtests.compare('time', 'event', 'group', data=trial)")


if __name__ == "__main__":
    main()
