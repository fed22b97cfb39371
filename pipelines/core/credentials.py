"""Keeping the secrets in URIs out of whatever is shown or stored."""

import re

USERINFO = re.compile(
    r"""(?: (?:(?<=s3://)|(?<=s3a://)) [^\s/:@]*: [^\s@"]* (?:@[^\s/?"]*)?  # S3 has no ports, and secrets hold a bare /
          | (?<=://) [^\s/:@]*: (?!\d+[/?]) (?:(?!://)[^\s"])*  # a pasted password may hold / and @, but is no port
          | (?<=://) (?<!abfs://) (?<!abfss://) [^\s/?"']+      # a token alone; Azure has the container there
        )@""",
    re.VERBOSE,
)
_SECRET_VALUE = re.compile(
    r"([?&;][\w.-]*(?:key|secret|token|pass|pwd|sig|credential|auth)[\w.-]*=)[^\s&\"']+", re.IGNORECASE
)


def redact(text: str) -> str:
    """`text` without the credentials of any URI in it."""
    return _SECRET_VALUE.sub(r"\1***", USERINFO.sub("", text))
