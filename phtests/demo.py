"""``python -m phtests.demo``: an analysis of the bundled gastric cancer trial."""

import phtests


def main() -> None:
    from lifelines import CoxPHFitter

    gastric = phtests.datasets.load_gastric()
    print("Gastric cancer: chemotherapy (group 0) or chemotherapy with radiation (group 1), 45 patients each.")
    print("The first run compiles the kernels, which takes a few seconds.\n", flush=True)
    phtests.compare("time", "event", "group", data=gastric, random_state=0).print_summary()
    print("\n")
    phtests.check(CoxPHFitter().fit(gastric, "time", "event"), gastric, random_state=0).print_summary()


if __name__ == "__main__":
    main()
