"""Keeping the secrets in URIs out of whatever is shown or stored."""

import re
from urllib.parse import quote

USERINFO = re.compile(
    r"""(?: (?:(?<=s3://)|(?<=s3a://)) [^\s/:@]*: [^\s@"]* (?:@[^\s/?"]*)?  # S3 has no ports, and secrets hold a bare /
          | (?<=://) [^\s/:@]*: (?!\d+[/?]) (?:(?!://)[^\s"])*  # a pasted password may hold / and @, but is no port
          | (?<=://) (?<!abfs://) (?<!abfss://) [^\s/?"']+      # a token alone; Azure has the container there
        )@""",
    re.VERBOSE,
)
_SECRET_VALUE = re.compile(
    r"([?&;][\w.-]*(?:key|secret|token|pass|pwd|sig|credential|auth|odbc_connect)[\w.-]*=)[^\s&\"']+", re.IGNORECASE
)
# In host:5432/name?user=a@b, what follows the colon is no password.
_LOGIN = re.compile(r"(?<=://)(?P<user>[^:/]*):(?!\d+/[^@]*\?)(?P<password>[^@]*(@[^?]*)?)@")


def with_escaped_login(url: str) -> str:
    """A database's URL in which a pasted password, with its spaces, quotes or @, is read whole and redacted whole."""
    return _LOGIN.sub(lambda login: f"{quote(login['user'], '%')}:{quote(login['password'], '%')}@", url, count=1)


def redact(text: str) -> str:
    """`text` without the credentials of any URI in it."""
    return _SECRET_VALUE.sub(r"\1***", USERINFO.sub("", text))
