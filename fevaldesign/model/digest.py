"""The digest of data and of user code, which tells whether a checkpoint still applies."""

from fevaldesign.runtime.hashing import SOURCE_DIGESTED
from fevaldesign.runtime.hashing import digest_object as digest

__all__ = ["SOURCE_DIGESTED", "digest"]
