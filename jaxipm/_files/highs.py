"""highspy as a parser. It never solves anything here."""

import re
import tempfile
from pathlib import Path
from typing import Any

from jaxipm._base.extras import require_extra


def parse(text: str, suffix: str) -> tuple[Any, int]:
    """The `HighsLp` in `text`, and how many of its columns are integer."""
    with require_extra("files"):
        import highspy

    highs = highspy.Highs()
    log: list[str] = []
    highs.setOptionValue("log_to_console", False)
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    # By default it drops entries below 1e-9 and refuses those above 1e15.
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.setOptionValue("large_matrix_value", highspy.kHighsInf)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model" + suffix)
        path.write_text(text, encoding="utf-8")
        status = highs.readModel(str(path))
    messages = re.split(
        r"^(?=ERROR|WARNING)", "".join(log).replace(f"{path}:", "line "), flags=re.M
    )
    # It drops a constant on the left of a constraint with a mere warning, which changes the LP.
    faults = [m for m in messages if m.startswith("ERROR") or "constant is ignored" in m]
    if faults or status == highspy.HighsStatus.kError:
        fault = faults[0] if faults else "highspy cannot parse it"
        raise ValueError(
            re.sub(r"^\w+:\s*", "", fault).replace(" is ignored", " is not supported").strip()
        )
    if highs.getModel().hessian_.dim_:
        raise ValueError("the objective has quadratic terms, so this is not an LP")
    model, kinds = highs.getLp(), highspy.HighsVarType
    if any(kind in (kinds.kSemiContinuous, kinds.kSemiInteger) for kind in model.integrality_):
        raise ValueError("it has semi-continuous variables, so this is not an LP")
    return model, sum(kind == kinds.kInteger for kind in model.integrality_)
