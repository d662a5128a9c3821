"""Redraws the README's chart from the demo's run: `make demo`, then run this file."""

from pathlib import Path

import sparkrate

chart = sparkrate.open_run("out/demo/spec.yaml").chart("relativities", "driver_age")
chart.savefig(Path(__file__).with_name("relativities.png"), dpi=160)
