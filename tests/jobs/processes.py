"""Commands in processes of their own, as clients of a Spark Connect server.

A JVM for each would cost a quarter of a minute. They are forked with the libraries imported, and
the server is in the JVM that the other tests have warmed up.
"""

import itertools
import multiprocessing
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
from pyspark.sql.connect import proto

from sparkrate.cli.main import main
from sparkrate.store.delta import Tables

LOOPBACK = "127.0.0.1"
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    [
        *(__name__, "deltalake", "pyspark.sql.connect.session", "sparkrate.terminal.summary"),
        *(f"sparkrate.api.{step}" for step in ("fitting", "scoring", "managing")),
    ]
)


def start_server(spark):
    """Returns the port."""
    jvm, context = spark._jvm, spark._jsc.sc()
    with socket.create_server((LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    context.env().conf().set("spark.connect.grpc.binding.address", LOOPBACK)
    context.env().conf().set("spark.connect.grpc.binding.port", str(port))
    jvm.org.apache.spark.sql.connect.service.SparkConnectService.start(context)
    return port


@contextmanager
def refusing_to_cache(port):
    """A gateway to the server that refuses what serverless compute does.

    Yields its own port, and a list that gets the name of each table that is written through it.
    """
    written = []
    channel = grpc.insecure_channel(f"{LOOPBACK}:{port}", [("grpc.enable_http_proxy", 0)])

    def is_refused(method, request):
        if method.endswith("/AnalyzePlan"):
            return proto.AnalyzePlanRequest.FromString(request).HasField("persist")
        return False

    class Gateway(grpc.GenericRpcHandler):
        def service(self, call):
            def forward(requests, context):
                request = next(requests)
                if is_refused(call.method, request):
                    context.abort(grpc.StatusCode.INTERNAL, "PERSIST TABLE is not supported")
                if call.method.endswith("/ExecutePlan"):
                    command = proto.ExecutePlanRequest.FromString(request).plan.command
                    written.extend(filter(None, [command.write_operation.table.table_name]))
                try:
                    yield from channel.stream_stream(call.method)(iter([request]))
                except grpc.RpcError as error:
                    context.set_trailing_metadata(error.trailing_metadata())
                    context.abort(error.code(), error.details())

            return grpc.stream_stream_rpc_method_handler(forward)

    server = grpc.server(ThreadPoolExecutor(8), [Gateway()])
    own_port = server.add_insecure_port(f"{LOOPBACK}:0")
    server.start()
    try:
        yield own_port, written
    finally:
        server.stop(0)
        channel.close()


class Client:
    """`sparkrate ...`, which sends itself `at_write[1]` as soon as it has made that many writes."""

    def __init__(self, port, log, arguments, at_write=(0, None)):
        self._log = log
        self.process = FORKS.Process(target=_run, args=(port, log, arguments, *at_write))
        self.process.start()

    def finish(self):
        """The exit status, which is minus the signal if there was one, and all it printed."""
        self.process.join(300)
        return self.process.exitcode, self._log.read_text()

    def resume(self):
        os.kill(self.process.pid, signal.SIGCONT)


def _run(port, log, arguments, write_number, signal_number):
    os.environ["SPARK_REMOTE"] = f"sc://{LOOPBACK}:{port}"
    descriptor = os.open(log, os.O_WRONLY | os.O_CREAT)
    os.dup2(descriptor, 1)
    os.dup2(descriptor, 2)
    commit, writes = Tables._commit, itertools.count(1)

    def commit_and_count(*given):
        result = commit(*given)
        if next(writes) == write_number:
            os.kill(os.getpid(), signal_number)
        return result

    Tables._commit = commit_and_count
    main([str(each) for each in arguments])
