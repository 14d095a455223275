"""Figures that were computed without ecojax. README.md gives their sources."""

import json
from pathlib import Path

LOG_PROBS = json.loads(Path(__file__).with_name("log_probs.json").read_text())
