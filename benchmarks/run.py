"""Time each stage and the whole at full size, beside stcal's ramp fit and a plain copy of the ramp in memory."""

import argparse
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
FEW, MANY, LONG_READS, ROUNDS = 11, 150, 200, 3


class Run(NamedTuple):
    """What a process took, and what it printed."""

    seconds: float
    gigabytes: float
    output: str


def run(*arguments: object) -> Run:
    """Run Python. The caller must stay small, because a child starts out with its parent's peak memory."""
    os.sync()
    variables = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    start = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed:\n{output}")
    return Run(time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, output)


def middle(runs: Iterable[Run]) -> Run:
    return statistics.median_low(runs)


class Bench:
    """The measurements, which print themselves."""

    def __init__(self, work: Path, calib: Path, science: list[Path]) -> None:
        self.work, self.calib, self.science, self.library = work, calib, science, work / "library"
        self.short: list[str] = []

    def show(self, name: str, value: float, unit: str = "s", bar: float | None = None, note: str = "") -> None:
        verdict = "" if bar is None else f"bar {bar:.3f} {'ok' if value <= bar else 'SHORT'}"
        self.short += [name] if "SHORT" in verdict else []
        print(f"{name:48} {value:8.3f} {unit:3} {verdict:18} {note}", flush=True)

    def stage(self, name: str, raw: Path, *threads: int) -> tuple[Run, list]:
        """For each number of threads: the seconds in all, those in kernels, and a digest of the result."""
        result = run(HERE / "stages.py", name, raw, self.library, self.work, *threads)
        figures = json.loads(result.output.splitlines()[-1])
        return result._replace(seconds=figures[-1][0]), figures

    def calibrate(self) -> Run:
        shutil.rmtree(self.library, ignore_errors=True)
        return run("-m", "p1640cube", "calibrate", self.calib, "--library", self.library)

    def reduce(self, files: list[Path], method: str) -> Run:
        output = self.work / "reduced"
        options = ("--library", self.library, "--output", output, "--method", method)
        result = run("-m", "p1640cube", "reduce", *files, *options)
        shutil.rmtree(output)
        return result

    def first_use(self) -> list[Run]:
        return [self.calibrate(), self.reduce(self.science[:1], "fit"), self.reduce(self.science[:1], "weighted")]

    def bars(self) -> None:
        os.environ["NUMBA_CACHE_DIR"] = str(self.work / "kernels")
        cold, warm = self.first_use(), self.first_use()
        raw, ramps, copies, stcals, calibrations = self.science[0], [], [], [], []
        runs = {"weighted": [], "fit": []}
        # In rounds, because the speed of a shared machine drifts, and the bars are ratios.
        for _ in range(ROUNDS):
            stcals.append(self.stage("stcal", raw)[0])
            copies.append(self.stage("copy", raw)[0])
            ramps.append(max(self.stage("ramp", scene)[0] for scene in self.science[:2]))
            for method, pairs in runs.items():
                pairs.append((self.reduce([raw], method), self.reduce(self.science[:FEW], method)))
            calibrations.append(self.calibrate())
        copy, stcal = middle(copies).seconds, middle(stcals).seconds
        self.show("Copy of the ramp in memory", copy)
        spread = f"{min(stcals).seconds:.1f} to {max(stcals).seconds:.1f} s"
        self.show("stcal OLS_C, one core", stcal, note=f"{stcals[0].gigabytes:.2f} GB; {spread}")
        self.show("Ramp to count rates, slower of two scenes", middle(ramps).seconds, bar=5 * copy)
        for method, share, whole, memory in ("weighted", 0.1, 0.7 * stcal, 1.2), ("fit", 0.4, None, 2.0):
            one, few = map(middle, zip(*runs[method], strict=True))
            further = (few.seconds - one.seconds) / (len(self.science[:FEW]) - 1)
            self.show(f"Each further exposure, {method}", further, bar=share * stcal)
            self.show(f"One exposure, whole process, {method}", one.seconds, bar=whole)
            self.show(f"Peak memory of reduce, {method}", max(few.gigabytes for _, few in runs[method]), "GB", memory)
        calibration = middle(calibrations)
        self.show("calibrate", calibration.seconds, bar=8 * stcal, note=f"{calibration.gigabytes:.2f} GB")
        compiling = sum(first.seconds - second.seconds for first, second in zip(cold, warm, strict=True))
        self.show(
            "Compiling all kernels", compiling, bar=45, note="announced" if "Compiling" in cold[0].output else "SILENT"
        )

    def stages(self) -> None:
        for name in ("ramp", "register", "weighted", "fit", "write"):
            two, (alone, together) = self.stage(name, self.science[0], 1, 2)
            same = "identical" if alone[2] == together[2] else "DIFFERENT"
            kernels = f", its kernels {alone[1] / together[1]:.2f} x" if together[1] else ""
            note = f"{two.gigabytes:.2f} GB; {alone[0] / together[0]:.2f} x one thread{kernels}; {same} results"
            self.show(f"Stage {name}, two threads", two.seconds, note=note)
            self.short += [f"{name} depends on the threads"] if same == "DIFFERENT" else []

    def scaling(self, night: Path) -> None:
        one, many = (self.reduce(files, "weighted") for files in (self.science[:1], self.science))
        further = (many.seconds - one.seconds) / (len(self.science) - 1)
        self.show(f"Each further exposure of {len(self.science)}, weighted", further, note=f"{many.gigabytes:.2f} GB")
        dark = run("-m", "p1640cube", "calibrate", night / "long_calib", "--library", self.library)
        self.show(f"Master of 3 darks of {LONG_READS} reads", dark.seconds, note=f"{dark.gigabytes:.2f} GB")
        (long,) = (night / "long").glob("*.fits")
        self.show(f"Ramp of {LONG_READS} reads to count rates", self.stage("ramp", long)[0].seconds)
        whole = self.reduce([long], "weighted")
        self.show(f"One exposure of {LONG_READS} reads, whole process", whole.seconds, note=f"{whole.gigabytes:.2f} GB")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help=f"leave out {MANY} exposures and {LONG_READS} reads (25 GB)"
    )
    parser.add_argument("--calib", type=Path, help="a folder of calibration frames, in the place of simulated ones")
    parser.add_argument("--science", type=Path, nargs="+", help="with it: two or more exposures of 20 reads")
    options = parser.parse_args()
    if bool(options.calib) != (len(options.science or ()) >= 2):
        parser.error("--calib and two or more files for --science go together")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory(prefix="p1640cube-benchmark-") as folder:
        work, night = Path(folder), Path(folder) / "night"
        if not options.calib:
            run(HERE / "night.py", night, *((FEW, 0) if options.quick else (MANY, LONG_READS)))
        bench = Bench(work, options.calib or night / "calib", options.science or sorted(night.glob("science/*.fits")))
        bench.bars()
        bench.stages()
        if not (options.quick or options.calib):
            bench.scaling(night)
    print(f"Short on: {'; '.join(bench.short)}" if bench.short else "Every bar holds.")
    return bool(bench.short)


if __name__ == "__main__":
    sys.exit(main())
