"""Studies that are logged to real MLflow without Ray, and an S3 server that watches its clients."""

import re
import threading
from contextlib import contextmanager

from driving import Lab
from werkzeug.serving import make_server

from eln_study.study.tracking.tracker import Tracker
from eln_study.workspace.mlflow_client import Connection

EXPIRED = (
    b"<Error><Code>ExpiredToken</Code><Message>The provided token has expired.</Message></Error>"
)


class TrackedLab(Lab):
    def plan(self, text, *given):
        self.last_plan = super().plan(text, *given)
        return self.last_plan

    def connect(self):
        return Connection(self.where.workspace, create=True, notify=self.notices.append)

    def log(self):
        """Log the last run, as a new command would."""
        self.notices = []
        tracker = Tracker(self.connect(), self.last_plan, self.store, self.notices.append)
        for state in self.states:
            tracker.mark(state)
        tracker.start()
        tracker.close(patient=False)
        assert not tracker.problem
        return tracker.connection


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
