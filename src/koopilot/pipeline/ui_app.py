"""MLflow's own server, as `koopilot-ui` starts it: with defaults that suit runs, and not chatbots.

Its page keeps its settings in the browser. These stand in for those that the user has not made.
"""

import json
from pathlib import Path
from typing import Any

NAME, DESCRIPTION = "attributes.`Run Name`", "attributes.`Description`"
TABLE = {
    "selectedColumns": [DESCRIPTION],  # it begins with the headline, or the cause of a failure
    "columnOrder": [NAME, DESCRIPTION],
    "columnWidths": {NAME: 400, DESCRIPTION: 480},
}
DEFAULTS = {
    "^mlflow.workflowType_v": '"machine_learning"',
    "^mlflow.assistant.fab.autoOpenedOnFirstLoad_v": "true",
    "-ExperimentPage-.*-ReactComponentState$": json.dumps(TABLE),
}
SCRIPT = f"""<script>(() => {{
  const stored = Storage.prototype.getItem, defaults = Object.entries({json.dumps(DEFAULTS)});
  Storage.prototype.getItem = function (key) {{
    return stored.call(this, key) ?? defaults.find(([form]) => RegExp(form).test(key))?.[1] ?? null;
  }};
}})()</script>"""


def app() -> Any:
    from mlflow import server
    from mlflow.server import fastapi_app

    page = Path(str(server.app.static_folder), "index.html").read_text("utf-8")
    server.app.view_functions["serve"] = lambda: page.replace("<head>", f"<head>{SCRIPT}", 1)
    return fastapi_app.app
