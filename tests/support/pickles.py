"""What a pickle names, read without loading it."""

import pickletools


def names_in(data):
    """Return the package's classes and functions in a pickle of protocol 4 or later."""
    memo, pushed, names = [], [], set()
    for operation, argument, _ in pickletools.genops(data):
        if operation.name == "MEMOIZE":
            memo.append(pushed[-1])
        elif operation.name != "FRAME":
            if operation.name == "STACK_GLOBAL":
                names.add(".".join(pushed[-2:]))
            pushed.append(memo[argument] if operation.name.endswith("GET") else argument)
    return {n.removeprefix("qiskit_stpec.") for n in names if n.startswith("qiskit_stpec.")}
