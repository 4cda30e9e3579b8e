"""Whether a simulator is the one that gave a study's results. It needs no torch."""


def differences(stored: dict[str, str] | None, now: dict[str, str]) -> list[str]:
    """A phrase for each part that differs. Nothing differs from no digest."""
    if stored is None:
        return []

    def verb(part: str) -> str:
        if part not in stored:
            return "was added"
        return "changed" if part in now else "was removed"

    parts = stored | now
    return [
        f"{part} {verb(part)}" for part in parts if stored.get(part) != now.get(part)
    ]


def refusal(stored: dict[str, str] | None, now: dict[str, str]) -> str | None:
    """Why the simulator may not add to the study, if it has changed."""
    if not (found := differences(stored, now)):
        return None
    return (
        f"The simulator is not the one that this study has run: {'; '.join(found)}. "
        "Undo that, or start another study. If the stored results still hold, keep "
        "them with `changed=True`, or `--changed` on the command line."
    )
