"""Install each peer in an environment of its own, since their requirements conflict."""

import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
REQUIREMENTS = {
    "smcx": ["smcx==2.1.0"],
    "particles": ["particles==0.4"],
    "pydpf": ["pydpf==1.2.3", "-c", str(ROOT / "constraints.txt")],
    "stonesoup": ["stonesoup==1.9.1"],
}


def command(name: str, out: Path, python: str) -> list[str]:
    """Return the command that runs a peer's script from ``ROOT``, installing it if need be."""
    home = out.resolve() / "peers" / name
    interpreter, ready = str(home / "bin" / "python"), home / "ready"
    if not ready.exists():
        print(f"Installing {name} in {home}", flush=True)
        subprocess.run([python, "-m", "venv", "--clear", str(home)], check=True)
        if subprocess.run(
            [interpreter, "-m", "pip", "install", "-q", *REQUIREMENTS[name]]
        ).returncode:
            raise SystemExit(f"Could not install {name}. pydpf needs Python 3.12: pass --python.")
        ready.touch()
    return [interpreter, "-m", f"experiments.peers.run_{name}"]
