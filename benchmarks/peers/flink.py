"""Runs Flink SQL scripts: one JSON request on each line of input, and one reply to each."""

import re
from typing import Any

from pyflink.table import EnvironmentSettings, TableEnvironment
from serving import serve

SETTING = re.compile(r"SET '(.*)' = '(.*)'")


def run(request: dict[str, Any]) -> dict[str, Any]:
    """The time is that of the job alone, without planning and the start of the cluster."""
    tables = TableEnvironment.create(EnvironmentSettings.in_streaming_mode())
    for statement in request["statements"]:
        # SET is a command of Flink's SQL client, and not of its planner.
        if setting := SETTING.fullmatch(statement):
            tables.get_config().set(*setting.groups())
        else:
            result = tables.execute_sql(statement)
    outcome = result.get_job_client().get_job_execution_result().result()
    return {"seconds": outcome.get_net_runtime() / 1000}


if __name__ == "__main__":
    serve(run)
