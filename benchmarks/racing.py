"""TimeBasis beside a peer, whose answer must agree first."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from timing import medians, seconds

ROWS = []


def record(job, ours, peers, target=None):
    """`target` is the least speed-up over the fastest peer that is aimed for. It is printed, and not published."""
    row = {"job": job, "phtests": seconds(ours), "beside": ", ".join(f"{n} {seconds(t)}" for n, t in peers.items())}
    verdict = ""
    if peers:
        ratio = min(peers.values()) / ours
        row["ratio"] = f"{ratio:.3g}× faster" if ratio >= 1 else f"{1 / ratio:.3g}× as long"
        verdict = "" if target is None else f"target {target:.3g}×: {'met' if ratio >= target else 'MISSED'}"
    ROWS.append(row)
    print(*row.values(), verdict, sep=" | ", flush=True)


def race(ours, peers, repeats, tolerance=1e-6):
    """Our median time and the peers', for calls that return the same statistic."""
    expected = ours()
    for name, call in peers.items():
        np.testing.assert_allclose(call(), expected, rtol=tolerance, err_msg=name)
    own, *others = medians([ours, *peers.values()], repeats)
    return own, dict(zip(peers, others, strict=True))


def r_peer(name, job, d, expected, repeats, **tolerance):
    output = ""
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            d.to_numpy(float).T.tofile(path := Path(folder) / "data")
            command = ["Rscript", Path(__file__).with_name("peers.R"), job, path, ",".join(d.columns), str(repeats)]
            output = subprocess.check_output(command, text=True)
    if not output.strip():
        print(f"skipped: {name} is not installed")
        return {}
    elapsed, *answer = map(float, output.split())
    np.testing.assert_allclose(answer, expected, err_msg=name, **tolerance)
    return {name: elapsed}
