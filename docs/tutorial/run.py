"""Run the commands of the tutorial, as the page gives them: python run.py DOWNLOAD OUT"""

import argparse
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PROBLEMS_FOUND = 2  # the exit status of `multiproc check`


def steps(page: str, download: Path) -> list[list[str]]:
    """The interpreter's arguments for each `multiproc` command and each block of Python."""
    found = []
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        if language == "python":
            found.append(["-c", block])
            continue
        for words in map(shlex.split, block.replace("\\\n", "").splitlines()):
            if words[0] == "multiproc":
                found.append(["-m", *(str(download) if word == "DOWNLOAD" else word for word in words)])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("download", type=Path, help="the folder of the NSFG's files")
    parser.add_argument("out", type=Path, help="the folder to work in")
    arguments = parser.parse_args()
    if not arguments.download.is_dir():
        parser.error(f"{arguments.download} is not a folder")
    arguments.out.mkdir(parents=True, exist_ok=True)
    shutil.copy(ROOT / "models" / "nsfg_life_course.toml", arguments.out)
    started = time.monotonic()
    for step in steps((ROOT / "docs" / "tutorial.md").read_text("utf-8"), arguments.download.resolve()):
        print("\n$", shlex.join(step[1:]) if step[0] == "-m" else f"python\n{step[1]}", flush=True)
        status = subprocess.run([sys.executable, *step], cwd=arguments.out, check=False).returncode
        if status and not (step[1:3] == ["multiproc", "check"] and status == PROBLEMS_FOUND):
            sys.exit(status)
    print(f"\nThe tutorial took {(time.monotonic() - started) / 60:.1f} minutes. See {arguments.out}")


if __name__ == "__main__":
    main()
