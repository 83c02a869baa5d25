"""Every stored key of a run or a pickle, spelt out by version. Internal.

A *tree* is made of JSON types and numeric arrays, and ``execution/codec.py`` turns it into bytes.
The keys of a run's trees are the fields of pydantic models, whose base is in ``stored.py``. Older
trees are rewritten by ``migrations.py`` before they are validated.

Three formats are needed by packages below this one, and spell their keys where they are used: the
noise file in ``noise/file.py``, the circuit annotation in ``spacetime/requests.py``, and the
envelope of a Runtime job in ``execution/runtime/program.py``.
"""
