"""The estimated over the true error of `verify`, and how often its band holds the exact value.

    python benchmarks/mesh_error/effectivity.py [CELLS ...]

It gives the figures in docs/evidence.md. A star marks a band that misses.
"""

import sys

from known_answers import PROBLEMS

import fevaldesign as fd

CELLS = [2, 3, 5, 8, 16, 24]


def main() -> None:
    cells = list(map(int, sys.argv[1:])) or CELLS
    print(
        f"| Cells a side | Method | {' | '.join(map(str, cells))} |\n{'|---' * (len(cells) + 2)}|"
    )
    held: dict[str, list[bool]] = {"refinement": [], "adjoint": []}
    for method, holds in held.items():
        for name, known in PROBLEMS.items():
            if method == "adjoint" and not known.is_steady:
                continue
            row = []
            for n in cells:
                model = known.model(n, refine=method == "refinement")
                study = fd.Study(model=model, qoi="J", prediction={"load": 1})
                result = fd.verify(study, progress=False)
                if (qoi := result.qoi).error is None:
                    holds.append(False)
                    row.append(f"{qoi.convergence}*")
                    print(*result.warnings, file=sys.stderr)
                    continue
                holds.append(abs(qoi.extrapolated - known.exact) <= qoi.uncertainty)
                row.append(f"{qoi.error / (known.exact - qoi.value):.2f}" + "\\*" * (not holds[-1]))
            print(f"| {name} | {method} | {' | '.join(row)} |", flush=True)
    for method, holds in held.items():
        print(f"By {method}, the band held in {sum(holds)} of {len(holds)}.")


if __name__ == "__main__":
    main()
