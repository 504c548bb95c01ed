"""What to write in place of an operation whose kink cannot be certified."""

from teamrl.utilities.kinks.rules import NORMS, RULES
from teamrl.utilities.kinks.sites import COMPARISON, DETACHED, INDICES, MOST_SORTED, SORTS


def instead_of(operation: str) -> str:
    if operation in (COMPARISON, "where"):
        return (
            "Write torch.minimum(a, b), x.clamp(max=c) or x.min() in place of a mask, a where, an "
            "if, or Python's own min and max."
        )
    if operation == INDICES:
        return "Use the values that min, max, sort or topk return, and not their indices."
    if operation == DETACHED:
        return "Keep every step within autograd: no detach, item, no_grad or Function of your own."
    if operation in SORTS:
        return (
            "Weigh the smallest entries most, and keep the number of entries times that of "
            f"distinct weights under {MOST_SORTED:,}."
        )
    if operation in NORMS:
        return "Subtract a norm of order 1, 2 or inf, as torch.linalg.vector_norm(x, 2) gives."
    if operation in RULES:
        return (
            "Write the utility so that each kink can only lower it: add min and clamp(max=c) with "
            "no lower limit, and subtract abs, relu, max and norms, inside concave functions only."
        )
    return "Write it with abs, relu, clamp, min, max, minimum, maximum, topk, sort or a norm."
