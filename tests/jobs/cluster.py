"""A standalone Spark cluster on loopback, and jobs that are submitted to it."""

import os
import shutil
import socket
import sys
import sysconfig
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import psutil

from sparkrate.compute.jars import delta_jars
from tests.support import ROOT

LOOPBACK = "127.0.0.1"


def stop(process):
    with suppress(psutil.NoSuchProcess):
        for each in [*process.children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                each.kill()
    process.wait()


def wait_for(text, log, process, seconds=240):
    deadline = time.monotonic() + seconds
    while text not in log.read_text():
        assert process.poll() is None, log.read_text()[-3000:]
        assert time.monotonic() < deadline, log.read_text()[-3000:]
        time.sleep(0.1)


class Cluster:
    """A master and a worker with two cores. Its Python has the libraries, but not sparkrate."""

    def __init__(self, folder, cleanup):
        self.folder, self.cleanup = folder, cleanup
        self.spark_home = Path(find_spec("pyspark").origin).parent
        self.python = folder / "python"
        libraries = sysconfig.get_paths()["purelib"]
        # -S leaves out the path file through which the checkout is installed.
        self.python.write_text(
            f'#!/bin/sh\nPYTHONPATH="$PYTHONPATH:{libraries}" exec "{sys.executable}" -S "$@"\n'
        )
        self.python.chmod(0o755)
        self.package = shutil.make_archive(folder / "environment", "gztar", ROOT, "sparkrate")
        with socket.create_server((LOOPBACK, 0)) as free:
            port = free.getsockname()[1]
        self.url = f"spark://{LOOPBACK}:{port}"
        local = ("--host", LOOPBACK, "--webui-port", 0)
        start_class = self.spark_home / "bin" / "spark-class"
        master = self.start(
            "master", start_class, "org.apache.spark.deploy.master.Master", *local, "--port", port
        )
        wait_for("ALIVE", folder / "master.log", master)
        size = ("--cores", 2, "--memory", "2g", "--work-dir", folder / "work")
        self.worker = self.start(
            "worker",
            start_class,
            "org.apache.spark.deploy.worker.Worker",
            *local,
            *size,
            self.url,
        )

    def start(self, name, script, *arguments):
        environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(self.folder),
            **{
                key: os.environ[key]
                for key in ["JAVA_HOME", "JAVA_TOOL_OPTIONS"]
                if key in os.environ
            },
            "SPARK_HOME": str(self.spark_home),
            "SPARK_LOCAL_IP": LOOPBACK,
            "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
            "PYSPARK_PYTHON": str(self.python),
        }
        log = self.cleanup.enter_context((self.folder / f"{name}.log").open("w"))
        command = [str(each) for each in (script, *arguments)]
        process = psutil.Popen(command, cwd=self.folder, env=environment, stdout=log, stderr=log)
        self.cleanup.callback(stop, process)
        return process

    def submit(self, job, *arguments, jars=True, master=None, script=None, settings=None):
        settings = {
            "spark.driver.host": LOOPBACK,
            "spark.ui.enabled": "false",
            "spark.executor.cores": 1,
            "spark.executor.memory": "1g",
            "spark.scheduler.minRegisteredResourcesRatio": 1,
            "spark.cores.max": 2,
            "spark.locality.wait": 0,
            "spark.databricks.delta.allFilesInCrc.enabled": "false",
            "spark.sql.shuffle.partitions": 2,
            "spark.databricks.delta.snapshotPartitions": 1,
            **(settings or {}),
        }
        flags = [part for key, value in settings.items() for part in ("--conf", f"{key}={value}")]
        flags += ["--jars", ",".join(map(str, delta_jars()))] if jars else []
        flags += ["--master", master or self.url, script or ROOT / "jobs" / f"{job}.py"]
        return self.start(job, ROOT / "jobs" / "submit.sh", self.package, *flags, *arguments)

    def finish(self, job, process, status=0):
        returned, log = process.wait(400), (self.folder / f"{job}.log").read_text()
        assert returned == status, log[-3000:]
        return log
