"""What log-linearization gets wrong in both long-run risk calibrations: python loglinear_errors.py [FOLDER]"""

import sys
from pathlib import Path

import chebeq
from chebeq_models import LongRunRisk


def compare(folder):
    reports = {}
    for calibration in LongRunRisk.calibrations:
        model = LongRunRisk.from_calibration(calibration)
        report = reports[calibration] = chebeq.compare_loglinear(model)
        print(calibration, report, model.loglinear_coefficients(), sep="\n\n", end="\n\n")
        report.save(folder / f"loglinear_{calibration}.tex")
        report.plot().savefig(folder / f"loglinear_{calibration}.png", dpi=80)
    return reports


if __name__ == "__main__":
    compare(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
