"""Runs the code blocks of the tutorial in the working directory; `make tutorial` calls this."""

import re
import subprocess
import sys
from pathlib import Path

text = (Path(__file__).parent.parent / "docs/tutorial.md").read_text(encoding="utf-8")
for language, code in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
    subprocess.run(["sh", "-exc", code] if language == "sh" else [sys.executable, "-c", code], check=True)
