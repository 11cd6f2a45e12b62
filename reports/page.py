from pathlib import Path
from .report import Report


def write_reports(folder: Path) -> Report:
    report = Report(folder)
    report.write_tables()
    return report
