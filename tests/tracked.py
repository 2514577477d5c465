"""Studies that are logged to real MLflow without Ray, and an S3 server that watches its clients."""

import re
import threading
import time
from contextlib import contextmanager

from driving import Lab
from werkzeug.serving import make_server

from eln_study.study.mlflow_logger import MlflowLogger
from eln_study.workspace.mlflow_client import Connection

EXPIRED = (
    b"<Error><Code>ExpiredToken</Code><Message>The provided token has expired.</Message></Error>"
)


class TrackedLab(Lab):
    def connect(self):
        return Connection(self.workspace, create=True, notify=self.notices.append)

    def log(self):
        """Record and log the last run as it now stands, as a new command would."""
        self.notices, study = [], self.study
        logger = study.logger = MlflowLogger(study.plan, self.records, self.notices.append)
        logger.record = study.plan.record()
        self.records.save_plan(logger.record, time.time())
        for trial in study.trials:
            study.save(trial)
        logger.start(self.connect())
        logger.close(patient=False)
        assert not logger.problem
        return logger.connection


class S3:
    """moto's server on loopback. It notes who signed each request, and refuses `expired` keys."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app

        self.moto = DomainDispatcherApplication(create_backend_app)
        self.signed, self.expired = [], set()

    def __call__(self, request, respond):
        key, region = re.search(r"=(\w+)/\d+/([\w-]+)/", request["HTTP_AUTHORIZATION"]).groups()
        self.signed.append((key, region))
        if key not in self.expired:
            return self.moto(request, respond)
        respond("400 Bad Request", [("Content-Type", "application/xml")])
        return [EXPIRED]

    @contextmanager
    def serving(self):
        server = make_server("127.0.0.1", 0, self, threaded=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.endpoint = f"http://127.0.0.1:{server.port}"
        try:
            yield self
        finally:
            server.shutdown()

    def make_bucket(self, name):
        import boto3

        keys = {"aws_access_key_id": "admin", "aws_secret_access_key": "secret"}
        client = boto3.client("s3", "us-east-1", endpoint_url=self.endpoint, **keys)
        client.create_bucket(Bucket=name)
