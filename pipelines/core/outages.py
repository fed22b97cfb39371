"""Telling a fault of the network or of a service, which will pass, from one in the user's files."""

import errno
import re

_ERRNOS = {errno.EIO, errno.ESTALE, errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETUNREACH}
# Arrow raises a plain OSError for all of these, with the words of the cloud's own client.
_WORDS = re.compile(
    r"""AWS\ Error\ (NETWORK_CONNECTION|SLOW_DOWN|THROTTLING|SERVICE_UNAVAILABLE|INTERNAL_FAILURE|REQUEST_TIMEOUT)
      | HTTP\ status\ (5\d\d|429|408) | curlCode
      | Status\((UNAVAILABLE|DEADLINE_EXCEEDED|INTERNAL|RESOURCE_EXHAUSTED)
      | Azure\ Error:\ \[\w*\]\ (5\d\d|429|408|0)\b | Fail\ to\ get\ a\ new\ connection""",
    re.VERBOSE,
)


def is_outage(error: BaseException) -> bool:
    """Such an error must never become an `InputError`, after which no scheduler tries again."""
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    return isinstance(error, OSError) and (error.errno in _ERRNOS or bool(_WORDS.search(str(error))))
