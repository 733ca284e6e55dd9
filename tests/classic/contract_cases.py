import numpy as np

from tests.classic import cases


def simulated(name, *settings):
    case = cases.CASES[name]

    def build(dtype):
        if case.module.__name__.endswith("crowd"):
            return case.module.Model(), case.module.prepare(**case.data, dtype=dtype)
        arrays = {key: value if key == "W" else np.asarray(value, dtype) for key, value in case.data.items()}
        return case.module.Model(*settings), case.module.prepare(**arrays)

    return build


CASES = {name: simulated(name, *case.options.values()) for name, case in cases.CASES.items()}
