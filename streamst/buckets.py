"""Buckets that speak S3: their URLs, the usual AWS settings, and errors that give neither keys nor endpoint away."""

import configparser
import os
import re
from contextlib import suppress
from datetime import timedelta
from functools import lru_cache
from typing import Any

from streamst.errors import InputError

SCHEME = "s3://"
# A request that fails with a server's error, or times out, is sent again for so long.
RETRY_SECONDS = 60.0
# A request is given up when nothing has come for so long. AWS_READ_TIMEOUT sets another.
SILENCE_SECONDS = 30.0


def is_bucket_url(where: object) -> bool:
    return isinstance(where, str) and where[: len(SCHEME)].lower() == SCHEME


def split_url(url: str) -> tuple[str, str]:
    """The bucket and the key or prefix, with no slash at either end.

    >>> split_url("s3://climate/stores/sst/")
    ('climate', 'stores/sst')
    """
    bucket, _, key = url[len(SCHEME) :].partition("/")
    if "@" in bucket or ":" in bucket:
        raise InputError("an s3:// URL names only a bucket and a prefix; give keys and endpoint in the AWS settings")
    key = key.rstrip("/")
    if not re.fullmatch(r"[\w.-]+", bucket, re.ASCII) or (key and {"", ".", ".."} & set(key.split("/"))):
        raise InputError(f"{url} is not a bucket and a prefix; write it as s3://bucket/prefix")
    return bucket, key


def client(bucket: str) -> Any:
    """obstore's client for a whole bucket, under the settings that now stand."""
    environment = tuple(sorted(each for each in os.environ.items() if each[0].startswith("AWS_")))
    return _client(bucket, environment, os.getpid())


@lru_cache(maxsize=16)
def _client(bucket: str, environment: tuple[tuple[str, str], ...], process: int) -> Any:
    try:
        from obstore.store import S3Store
    except ImportError:
        raise InputError("s3:// needs the extra 's3'; in streamst's clone, run: pip install '.[s3]'") from None

    given, profile = dict(environment), _profile()
    # obstore reads the environment itself, and so also finds the roles of a container or a machine.
    config: Any = {}
    if "AWS_ACCESS_KEY_ID" not in given and "aws_access_key_id" in profile:
        keys = ("aws_access_key_id", "aws_secret_access_key", "aws_session_token")
        config |= {key: profile[key] for key in keys if key in profile}
    if "region" in profile and not {"AWS_REGION", "AWS_DEFAULT_REGION"} & given.keys():
        config["region"] = profile["region"]
    endpoints = (given.get(name) for name in ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"))
    if endpoint := next(filter(None, endpoints), profile.get("endpoint_url")):
        config["endpoint"] = endpoint
    options: Any = {
        "allow_http": bool(endpoint and endpoint.startswith("http://")),
        "timeout": timedelta(hours=1),
        "read_timeout": given.get("AWS_READ_TIMEOUT") or timedelta(seconds=SILENCE_SECONDS),
    }
    retries: Any = {"max_retries": 5, "retry_timeout": timedelta(seconds=RETRY_SECONDS)}
    try:
        return S3Store(bucket, config=config, client_options=options, retry_config=retries)
    except Exception:
        raise InputError("the AWS settings cannot be used; check the variables that start with AWS_") from None


def _profile() -> dict[str, str]:
    """The keys of the chosen profile in AWS's two files."""
    name = os.environ.get("AWS_PROFILE", "default")
    found: dict[str, str] = {}
    for variable, path, section in (
        ("AWS_CONFIG_FILE", "~/.aws/config", name if name == "default" else f"profile {name}"),
        ("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials", name),
    ):
        parser = configparser.RawConfigParser()
        with suppress(configparser.Error, UnicodeError, KeyError):
            parser.read(os.path.expanduser(os.environ.get(variable, path)))
            found |= parser[section]
    return found


def reason(error: BaseException) -> str:
    """Why a request failed, in words of our own. obstore's hold the endpoint, and the server's may hold a key."""
    text = str(error)
    code = re.search(r"<Code>(\w+)</Code>", text)
    status = re.search(r"status code: (\d{3})", text)
    if code and code[1] == "NoSuchBucket":
        return "there is no such bucket"
    if type(error).__name__ in ("PermissionDeniedError", "UnauthenticatedError"):
        return f"access was denied{f' ({code[1]})' if code else ''}; check the AWS keys and the bucket's policy"
    if "redirect" in text.lower():
        return "the bucket is in another region; set AWS_REGION"
    if "/latest/" in text or "credential" in text.lower():
        return "no AWS keys were found; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
    if status:
        return f"the server answered {status[1]}{f' ({code[1]})' if code else ''}"
    if "certificate" in text.lower():
        return "the server's certificate is not trusted"
    if "timed out" in text.lower() or "timedout" in text.lower():
        return "the server did not answer in time"
    return "the server cannot be reached; check the network and AWS_ENDPOINT_URL"
