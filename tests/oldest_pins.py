"""Print pyproject.toml's lower bounds as pins, for `make test-oldest`."""

import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parent.parent / "pyproject.toml"


def pins() -> list[str]:
    """List every requirement of the package and of its extras, held at its lower bound."""
    project = tomllib.loads(PYPROJECT.read_text())["project"]
    requirements = set(project["dependencies"]).union(*project["optional-dependencies"].values())
    # The oldest PySCF has MC-PDFT only through pyscf-forge.
    requirements -= set(project["optional-dependencies"]["mcpdft"])
    requirements.add("pyscf-forge>=1.0.2")
    return sorted(requirement.replace(">=", "==", 1) for requirement in requirements)


if __name__ == "__main__":
    print("\n".join(pins()))
