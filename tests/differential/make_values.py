"""Records what real CmdStan gives for pieces of code.

    python -m tests.differential.make_values                      the values that the tests keep
    python -m tests.differential.make_values --seeds 0 600 FILE   those of the random programs 0 to 599

CMDSTAN names a CmdStan that can build. Put O=0 and PRECOMPILED_HEADERS=true in its make/local for speed.
Entries that are up to date are kept.
"""

import argparse
import json
import math
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .cases import STORED, THROWS, agree, make_points, piece_named, projections, stored_pieces, with_theta
from .pieces import DATA, DATA_TYPES, PARAMETER_TYPES, block, declarations

NUDGE = 1e-12
# CmdStan compiles sixteen forms of the log density. Its log_prob method calls this one, and no other.
USED = "propto__ && jacobian__ && std::is_same_v<decltype(params_r), std::vector<stan::math::var>&>"


def optional(declared, size):
    """An array of one such parameter or of none. The bounds of a `vector` are taken to be vectors."""
    if declared.startswith("array["):
        return declared.replace("[", f"[{size}, ", 1)
    if declared.startswith("vector<"):
        declared = re.sub(r"=([^,>]+)", rf"=rep_array(\1, {size})", declared)
    return f"array[{size}] {declared}"


def joint_program(pieces):
    """Runs the piece numbered `which`, from 1, and none for 0."""
    functions, thetas, calls = [], [], {"model": [], "generated quantities": [], "transformed parameters": []}
    for k, piece in enumerate(pieces, 1):
        definition, call = piece.as_function(f"piece{k}", f"theta{k}[1]", marks_data=True)
        functions += [piece.functions, definition]
        if piece.parameter:
            thetas.append(f"{optional(piece.parameter[0], f'which == {k}')} theta{k};")
        if piece.has_outputs:
            calls["generated quantities"].append(f"if (which == {k}) r = {call};")
        if piece.suffix == "_jacobian":
            calls["transformed parameters"].append(f"if (which == {k}) early = {call};")
        elif piece.suffix != "_rng":
            calls["model"].append(f"if (which == {k}) target += {call};")
    return "\n".join(
        [
            block("functions", *functions),
            block("data", "int which;", declarations(DATA_TYPES)),
            block("parameters", declarations(PARAMETER_TYPES), *thetas),
            block("transformed parameters", "real early = 0;", *calls["transformed parameters"]),
            block("model", *calls["model"], "target += early;"),
            block("generated quantities", "real r = 0;", *calls["generated quantities"]),
        ]
    )


def constrained(point):
    """The names and values of the parameters' columns."""
    values = np.array(point)
    values[[3, 5, 6, 7]] = np.exp(values[[3, 5, 6, 7]])
    values[4] = 1 / (1 + np.exp(-values[4]))
    values[-9:] = values[-9:].reshape(3, 3).T.ravel()
    names = ["gate", "a", "b", "s", "p"]
    names += [f"{name}.{i + 1}" for name, n in [("su", 3), ("v", 5), ("u", 3), ("ar", 5)] for i in range(n)]
    return names + [f"{name}.{i}.{j}" for name in "MA" for j in (1, 2, 3) for i in (1, 2, 3)], values


def make(target):
    command = ["make", "-s", "-C", os.environ["CMDSTAN"], str(target)]
    built = subprocess.run(command, capture_output=True, text=True, check=False)
    if built.returncode:
        errors = [line[:400] for line in built.stderr.splitlines() if "error" in line]
        sys.exit("\n".join([built.stderr[-1500:], *errors[:40]]))


class Executable:
    def __init__(self, code, folder):
        self.folder = folder
        (folder / "joint.stan").write_text(code, "utf-8")
        make(folder / "joint.hpp")
        cpp = (folder / "joint.hpp").read_text("utf-8")
        pruned = re.sub(r"return log_prob_impl<.*;", rf"if constexpr ({USED}) \g<0> else std::abort();", cpp)
        (folder / "joint.hpp").write_text(pruned, "utf-8")
        make(folder / "joint")

    def run(self, which, *method):
        """The rows that it wrote, and its messages."""
        (self.folder / "data.json").write_text(json.dumps(DATA | {"which": which}), "utf-8")
        output = self.folder / "output.csv"
        output.unlink(missing_ok=True)
        command = ["./joint", *method, "data", "file=data.json", "output", "file=output.csv", "sig_figs=18"]
        done = subprocess.run(
            command, cwd=self.folder, capture_output=True, text=True, timeout=60, check=False
        )
        if done.returncode < 0:
            raise RuntimeError(f"CmdStan crashed: {done.stderr}")
        lines = output.read_text("utf-8").splitlines() if output.exists() else []
        rows = [line.split(",") for line in lines if line and not line.startswith("#")][1:]
        return [[float(value) for value in row] for row in rows], done.stdout + done.stderr

    def densities(self, which, points):
        """CmdStan stops at the first point that throws, so it is run again on the rest."""
        found = []
        while len(found) < len(points):
            (self.folder / "points.json").write_text(json.dumps({"params_r": points[len(found) :]}), "utf-8")
            rows, messages = self.run(which, "log_prob", "unconstrained_params=points.json", "jacobian=1")
            found += [[row[0], *projections(row[1:])] for row in rows]
            if len(found) < len(points):
                if "Error during log_prob calculation" not in messages:
                    raise RuntimeError(messages)
                found.append(THROWS)
        return found

    def outputs(self, which, points):
        lines = [constrained(points[0])[0], *(constrained(point)[1] for point in points)]
        (self.folder / "draws.csv").write_text("".join(",".join(map(str, x)) + "\n" for x in lines), "utf-8")
        rows, messages = self.run(which, "generate_quantities", "fitted_params=draws.csv")
        if "Exception" not in messages:
            if len(rows) != len(points):
                raise RuntimeError(messages)
            return [row[-1:] for row in rows]
        return [THROWS] if len(points) == 1 else [self.outputs(which, [point])[0] for point in points]

    def theta_dimension(self, which):
        (self.folder / "points.json").write_text('{"params_r": [0]}', "utf-8")
        _, messages = self.run(which, "log_prob", "unconstrained_params=points.json")
        return int(re.search(r"Model has (\d+)", messages)[1])


def steady(evaluate, which, points):
    """The values at the points, rounded, with None where rounding errors could decide them."""
    signs = np.where(np.arange(len(points[0])) % 3, 1, -1)
    found = evaluate(which, points + [(np.array(point) * (1 + NUDGE * signs)).tolist() for point in points])
    return [
        None if not agree(value, nudged, 0.1) else value if value == THROWS else [short(x) for x in value]
        for value, nudged in zip(found[: len(points)], found[len(points) :], strict=True)
    ]


def short(value):
    return float(f"{value:.11g}") if math.isfinite(value) else str(value)


def record(executable, which, piece, points):
    entry = {"digest": piece.digest}
    if piece.parameter:
        entry["dimension"] = executable.theta_dimension(which)
        points = with_theta(points, entry["dimension"])
    if piece.suffix != "_rng":
        entry["density"] = steady(executable.densities, which, points[:-1])
    if piece.has_outputs:
        entry["outputs"] = steady(executable.outputs, which, points[:-1])
    return entry


def update(path, pieces, point_seed, batch, folder):
    values = json.loads(path.read_text("utf-8")) if path.exists() else {"points": make_points(point_seed)}
    entries, points = values.setdefault("pieces", {}), values["points"]
    stale = [piece for piece in pieces if entries.get(piece.name, {}).get("digest") != piece.digest]
    for start in range(0, max(len(stale), 1), batch):
        if group := stale[start : start + batch]:
            executable = Executable(joint_program(group), folder)
            values["empty"] = steady(executable.densities, 0, points)
            for which, piece in enumerate(group, 1):
                try:
                    entries[piece.name] = record(executable, which, piece, points)
                except (RuntimeError, subprocess.TimeoutExpired) as error:  # The rest of the build is kept.
                    print(f"{piece.name} has no values: {str(error)[:200]}", file=sys.stderr)
        lines = [f"{json.dumps(p.name)}:{compact(entries[p.name])}" for p in pieces if p.name in entries]
        head = f'{{"points":{compact(points)},\n"empty":{compact(values["empty"])},\n"pieces":{{\n'
        path.write_text(head + ",\n".join(lines) + "\n}}\n", "utf-8")
        print(f"{start + len(group)} of {len(stale)}", file=sys.stderr)


def compact(value):
    return json.dumps(value, separators=(",", ":"))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", nargs="?", type=Path, default=STORED)
    parser.add_argument("--seeds", nargs=2, type=int, metavar=("FIRST", "END"))
    parser.add_argument("--batch", type=int, default=300, help="pieces in one build")
    parser.add_argument("--folder", type=Path, help="where to build, and leave the last build")
    options = parser.parse_args()
    if options.seeds and options.file == STORED:
        parser.error("--seeds needs a file of its own")
    seeds = range(*options.seeds) if options.seeds else None
    pieces = [piece_named(f"random{seed}") for seed in seeds] if seeds else stored_pieces()
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.folder or Path(temporary)).resolve()
        update(options.file, pieces, f"points of {seeds}", options.batch, folder)


if __name__ == "__main__":
    main()
