"""promtool accepts a node's metrics, the alert rules and the dashboard's queries. The alerts fire when they should."""

import json
import subprocess
from pathlib import Path

from grid import ORDERS, Grid, Options
from testkit import DEPLOY

MONITORING = DEPLOY / "monitoring"


def check(grid: Grid, _: Options) -> None:
    grid.start(3)
    grid.send("PUT", "/v1/spaces/shop", {"partitions": 3, "off_heap_cache": {"threshold": "8m"}})
    grid.add_orders()
    grid.send("GET", f"{ORDERS}/entries/1")
    for node in range(3):
        subprocess.run(
            ["promtool", "check", "metrics"], input=grid.send("GET", "/metrics", node=node).content, check=True
        )

    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    queries = [
        target["expr"].replace("$__rate_interval", "1m") for panel in panels for target in panel.get("targets", [])
    ]
    rules = [{"record": f"query_{place}", "expr": query} for place, query in enumerate(queries)]
    assert rules, "the dashboard has no queries"
    as_rules = grid.home / "dashboard.yml"
    as_rules.write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    subprocess.run(["promtool", "check", "rules", "--lint-fatal", MONITORING / "alerts.yml", as_rules], check=True)
    subprocess.run(["promtool", "test", "rules", Path(__file__).with_name("alerts_test.yml")], check=True)
