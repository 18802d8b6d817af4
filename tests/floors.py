"""Print, as pip constraints, the oldest version of each requirement that setup.cfg declares.

`make floors` installs and tests these. torch is left to constraints.txt.
"""

import configparser
import re
from pathlib import Path

config = configparser.ConfigParser()
config.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
declared = config["options"]["install_requires"] + config["options.extras_require"]["test"]
for name, version in re.findall(r"^([\w.-]+)(?:\[.*\])?>=([\w.]+)", declared, re.MULTILINE):
    if name != "torch":
        print(f"{name}=={version}")
