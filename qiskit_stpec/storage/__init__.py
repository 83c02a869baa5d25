"""Every stored key of a run or a pickle, spelt out by version. Internal.

No key is taken from a field's name, so fields can be renamed freely. A *tree* is made of JSON types
and numeric arrays, and ``execution/codec.py`` turns it into bytes.

Three formats are needed by packages below this one, and spell their keys where they are used: the
noise file in ``noise/file.py``, the circuit annotation in ``spacetime/requests.py``, and the
envelope of a Runtime job in ``execution/runtime/program.py``.
"""
