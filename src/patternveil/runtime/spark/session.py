"""Starting and ending Spark."""

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from patternveil.errors import InputError
from patternveil.extras import needing_extra
from patternveil.runtime.settings import Settings

with needing_extra("spark"):
    from py4j.protocol import Py4JError  # type: ignore[import-untyped]
    from pyspark.errors import PySparkException
    from pyspark.sql import SparkSession

_ON_THIS_MACHINE = re.compile(r"local(\[.*])?|spark://(localhost|127\.0\.0\.1):\d+")
_BYTES_PER_BUCKET = 64 << 20
_JAVA_OPTIONS = "spark.driver.extraJavaOptions"
# Spark's own set-up for Python prints a banner, and shows nothing below a warning at any level.
_LOGGING = """rootLogger.level = fatal
rootLogger.appenderRef.console.ref = console
appender.console.type = Console
appender.console.name = console
appender.console.target = SYSTEM_ERR
appender.console.layout.type = PatternLayout
appender.console.layout.pattern = %d %p %c{1}: %m%n%ex
"""


@contextmanager
def spark_session(settings: Settings) -> Iterator[SparkSession]:
    """Spark's own failures inside the block become errors of one line."""
    assert settings.master
    if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        raise InputError("Spark needs Java 17 or later. Install it, or set JAVA_HOME.")
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    # Shuffled parcels hold raw events. This folder is readable by its owner alone.
    with tempfile.TemporaryDirectory(prefix="patternveil-", ignore_cleanup_errors=True) as scratch:
        defaults = {
            "spark.app.name": "patternveil",
            "spark.local.dir": scratch,
            "spark.ui.enabled": "false",
            "spark.ui.showConsoleProgress": "false",
            "spark.sql.warehouse.dir": scratch,
            # A parcel is one large row, so Spark's usual 10,000 rows at a time are too many.
            "spark.sql.execution.arrow.maxRecordsPerBatch": "64",
        }
        if _ON_THIS_MACHINE.fullmatch(settings.master):
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            defaults["spark.driver.host"] = "127.0.0.1"
        (logging := Path(scratch, "log4j2.properties")).write_text(_LOGGING)
        java = f"-Dlog4j.configurationFile={logging.as_uri()} "
        chosen = {_JAVA_OPTIONS: java + settings.spark_conf.get(_JAVA_OPTIONS, "")}
        try:
            builder = SparkSession.Builder().master(settings.master)
            session = builder.config(
                map={**defaults, **settings.spark_conf, **chosen}
            ).getOrCreate()
            try:
                yield session
            finally:
                session.stop()
        except (Py4JError, PySparkException) as error:
            raise InputError(f"Spark on {settings.master} failed: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    """The innermost line that names an error."""
    causes = re.findall(r"^[^\t\n]*?\w(?:Error|Exception): .*", str(error), re.MULTILINE)
    return str(causes[-1] if causes else error).strip(": ")[:500]


def bucket_count(session: SparkSession, settings: Settings, input_bytes: int = 0) -> int:
    if given := settings.spark_conf.get("spark.sql.shuffle.partitions"):
        return int(given)
    return max(2 * session.sparkContext.defaultParallelism, input_bytes // _BYTES_PER_BUCKET)
