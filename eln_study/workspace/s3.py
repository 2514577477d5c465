"""The way into an S3 bucket: endpoint, region and credentials, and new ones when those expire."""

import configparser
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote, urlsplit

T = TypeVar("T")
_KEYS = {
    "access_key": "AWS_ACCESS_KEY_ID",
    "secret_key": "AWS_SECRET_ACCESS_KEY",
    "session_token": "AWS_SESSION_TOKEN",
}
# The answer to a HEAD request has no body, so an expired token shows there as a bare 400.
_EXPIRED = re.compile(r"Expired|EXPIRED|TokenRefreshRequired|HTTP status 400")


class Access:
    """It is read where the study starts, and travels to the workers.

    Without keys in the URI or the environment, each process gets its own from the AWS library,
    which renews those of a profile or a role.
    """

    def __init__(self, uri: str) -> None:
        parts, env, profile = urlsplit(uri), os.environ.get, _profile()
        query = dict(parse_qsl(parts.query))
        self._place = {
            "endpoint_override": query.get("endpoint_override")
            or env("AWS_ENDPOINT_URL_S3")
            or env("AWS_ENDPOINT_URL")
            or profile.get("endpoint_url"),
            "scheme": query.get("scheme"),
            "region": query.get("region")
            or env("AWS_REGION")
            or env("AWS_DEFAULT_REGION")
            or profile.get("region")
            or "us-east-1",
        }
        self._keys = {option: value for option, name in _KEYS.items() if (value := env(name))}
        if parts.username:
            secret = unquote(parts.password or "") or self._keys.get("secret_key", "")
            self._keys = {"access_key": unquote(parts.username), "secret_key": secret}
        self._system: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_system": None}

    def use(self, action: Callable[[Any], T]) -> T:
        """Call `action` with pyarrow's file system; again, if the credentials had expired."""
        try:
            return action(self._connect())
        except OSError as error:
            if not _EXPIRED.search(str(error)):
                raise
        self._forget_expired()
        try:
            return action(self._connect())
        except FileNotFoundError:
            raise
        except OSError as error:
            raise OSError(
                "the S3 credentials seem to have expired, and no new ones work. Renew them, best "
                "in an AWS profile, which is read again while a study runs. If they are valid, "
                f"check the bucket's region ({error})"
            ) from None

    def _connect(self) -> Any:
        if (system := self._system) is None:
            if self._place["endpoint_override"] or self._keys:
                # Only a machine's own AWS role needs the metadata service.
                os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
            from pyarrow.fs import S3FileSystem

            options = self._place | self._keys
            system = self._system = S3FileSystem(connect_timeout=3, request_timeout=120, **options)
        return system

    def _forget_expired(self) -> None:
        """Nothing can renew the environment's keys, and the AWS library would take them first."""
        if token := self._keys.get("session_token"):
            if os.environ.get(_KEYS["session_token"]) == token:
                for name in _KEYS.values():
                    os.environ.pop(name, None)
            self._keys = {}
        self._system = None


def _profile() -> Mapping[str, str]:
    """The chosen profile's settings. pyarrow reads its credentials, but not its region."""
    env, found = os.environ.get, dict[str, str]()
    name = env("AWS_PROFILE") or env("AWS_DEFAULT_PROFILE") or "default"
    for path, sections in (
        (
            env("AWS_CONFIG_FILE", "~/.aws/config"),
            [name, f"profile {name}"] if name == "default" else [f"profile {name}"],
        ),
        (env("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"), [name]),
    ):
        parser = configparser.RawConfigParser(strict=False, inline_comment_prefixes=("#", ";"))
        with suppress(configparser.Error, UnicodeError):  # the AWS library skips such lines too
            parser.read(os.path.expanduser(path), encoding="utf-8")
        for section in filter(parser.has_section, sections):
            found |= dict(parser[section])
    return found
