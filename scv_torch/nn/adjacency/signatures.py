"""Signatures of methods, which take long to look up."""

import functools
import inspect

signature_of = functools.cache(inspect.signature)
